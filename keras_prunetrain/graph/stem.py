"""Finding the place at which a classifier's images can shrink."""

from dataclasses import dataclass
from typing import Any

import keras

from keras_prunetrain.graph.calls import Call
from keras_prunetrain.graph.flatten import FlatGraph
from keras_prunetrain.graph.kinds import rule_key
from keras_prunetrain.internals.tracing import StandIn

Size = tuple[int, int]


@dataclass(frozen=True)
class Stem:
    """Where a classifier begins to work on its images, after any preprocessing.

    Attributes:
        node: The call of a Functional model that takes the images.
        size: Their height and width there.
        data_format: Where their channels are.
        reader: The layer whose inputs are the features that the images become.
        is_fixed: Whether the size is the only one that can arrive there.
    """

    node: Any
    size: Size
    data_format: str
    reader: Any
    is_fixed: bool


def find_stem(flat: FlatGraph, reader: Any = None) -> Stem | None:
    """`None` unless the model puts out vectors, and its first convolution can get other images."""
    calls = [call for call in flat.calls if not call.is_repeat]
    first = next((c for c in calls if _is_one_of(c, "Conv2D", "SeparableConv2D")), None)
    if first is None or any(len(tensor.size) > 2 for tensor in flat.outputs):
        return None
    part: Any = next((scope for scope in first.scopes if scope.is_traced), first)
    while len(part.inputs) == 1 and _is_one_of(part.inputs[0].producer, "ZeroPadding2D"):
        part = part.inputs[0].producer
    if part.node is None or isinstance(part.node, StandIn) or len(part.inputs) != 1:
        return None
    shape, data_format = part.inputs[0].size, first.operation.data_format
    if len(shape) != 4:
        return None
    height, width = shape[1:3] if data_format == "channels_last" else shape[2:]
    reader = reader or [c.operation for c in calls if hasattr(c.operation, "kernel")][-1]
    # A nested model for any size stays one if its parent shrinks the images.
    around = (x for x in first.scopes[::-1] if [t.size for t in x.inputs] == [shape])
    fixed = next((x for x in (part, *around) if _has_fixed_size(x.node)), None)
    return Stem((fixed or part).node, (height, width), data_format, reader, fixed is not None)


def _has_fixed_size(node: Any) -> bool:
    is_symbolic = node is not None and not isinstance(node, StandIn)
    return is_symbolic and None not in node.input_tensors[0].shape[1:]


def _is_one_of(call: Call | None, *kinds: str) -> bool:
    return call is not None and rule_key(call.operation) in [
        getattr(keras.layers, k) for k in kinds
    ]
