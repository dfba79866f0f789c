"""Finding the untrained layers on top of a trained body."""

from dataclasses import dataclass
from typing import Any

import keras

from keras_prunetrain.graph.calls import Call
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import term_sizes
from keras_prunetrain.graph.trained import is_new

# With more than this share of the FLOPs it is a decoder, and too costly to fit on all at once.
LARGEST_HEAD = 0.05


@dataclass(frozen=True)
class Head:
    """The new layers of a pretrained model.

    Attributes:
        entries: The layers that read the body's features.
        norms: Its batch norms that train.
        variables: Its trainable weights.
        is_surely_new: If not, its weights only look like an initializer's.
        features: The number of values that it reads for each example.
        activations: The number that it computes.
        outputs: The number that the model puts out.
        positions: The pixels or tokens among which those are shared.
    """

    entries: list[Any]
    norms: list[Any]
    variables: list[Any]
    is_surely_new: bool
    features: float
    activations: float
    outputs: float
    positions: float


def find_head(graph: ChannelGraph) -> Head | None:
    """The untrained layers that no trained one follows, if they are a small part of the model."""
    calls = [call for call in graph.calls if not call.is_repeat]
    body: set[Call | None] = set()
    newness: dict[Call, bool | None] = {}
    for call in reversed(calls):
        if call not in body and call.weights:
            newness[call] = is_new(call.operation)
        if call in body or newness.get(call) is False:
            body.update([call, *(tensor.producer for tensor in call.inputs)])
    head: list[Call] = []
    entries: list[Call] = []
    for call in calls:
        follows = any(tensor.producer in head for tensor in call.inputs)
        if call not in body and (follows or call.weights):
            head.append(call)
            entries += [] if follows else [call]
    entries = [call for call in entries if call.inputs]  # Not a variable that user code reads.
    macs = term_sizes(graph) * [term.macs for term in graph.terms]
    own = macs @ [term.call in head for term in graph.terms]
    variables = {id(v): v for call in head for v in call.weights if v.trainable}
    if not (entries and variables) or own > LARGEST_HEAD * macs.sum():
        return None
    norm = keras.layers.BatchNormalization
    return Head(
        _layers(entries),
        [layer for layer in _layers(head) if isinstance(layer, norm) and layer.trainable],
        list(variables.values()),
        all(newness.get(call, True) for call in head),
        sum(call.inputs[0].count for call in entries),
        sum(tensor.count for call in head for tensor in call.outputs),
        sum(tensor.count for tensor in graph.flat.outputs),
        min(tensor.count / tensor.size[-1] for tensor in graph.flat.outputs if tensor.size),
    )


def _layers(calls: list[Call]) -> list[Any]:
    return list({id(call.operation): call.operation for call in calls}.values())
