"""Finding the untrained layers on top of a trained body."""

from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.calls import Call
from keras_prunetrain.graph.cost import term_sizes
from keras_prunetrain.policy.constants import (
    EXAMPLES_FOR_AN_OUTPUT,
    HEAD_EXAMPLES,
    HEAD_SHARE_OF_RUN,
    LARGEST_HEAD,
)
from keras_prunetrain.policy.importance import is_initial
from keras_prunetrain.policy.plan import Prunable


@dataclass(frozen=True)
class Head:
    """What a warm start fits.

    Attributes:
        entries: The layers that read the body's features.
        layers: All its layers that have weights.
        variables: Their trainable ones.
        outputs: The number of values that the model puts out.
    """

    entries: list[Any]
    layers: list[Any]
    variables: list[Any]
    outputs: float

    def examples(self, in_the_run: float) -> int:
        """How many to fit it to."""
        wanted = min(EXAMPLES_FOR_AN_OUTPUT * self.outputs, HEAD_SHARE_OF_RUN * in_the_run)
        return int(np.clip(wanted, *HEAD_EXAMPLES))


def find_head(graph: Prunable) -> Head | None:
    """The untrained layers that no trained one follows, if they are a small part of the model."""
    calls = [call for call in graph.calls if not call.is_repeat]
    body: set[Call | None] = set()
    for call in reversed(calls):
        if call in body or (call.weights and not _is_untrained(call)):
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
    return Head(
        list({id(call.operation): call.operation for call in entries}.values()),
        [call.operation for call in head if call.weights],
        list(variables.values()),
        sum(tensor.count for tensor in graph.flat.outputs),
    )


def _is_untrained(call: Call) -> bool:
    """Biases and scales start as constants. A bare kernel is compared with its initializer's."""
    if vectors := [v.numpy() for v in call.weights if len(v.shape) < 2]:
        return all(map(is_initial, vectors))
    initializer = getattr(call.operation, "kernel_initializer", None)
    if not isinstance(initializer, keras.Initializer):
        return False
    kernel = call.weights[0].numpy()
    sizes = [np.abs(keras.ops.convert_to_numpy(x)) for x in (kernel, initializer(kernel.shape))]
    own, fresh = (np.quantile(size, [0.5, 0.99]) for size in sizes)
    return np.allclose(own, fresh, rtol=0.1, atol=0)
