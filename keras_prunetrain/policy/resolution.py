"""Resolution as a move of the budget: where images can shrink, and how far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.calls import Call
from keras_prunetrain.graph.flatten import FlatGraph
from keras_prunetrain.graph.kinds import rule_key
from keras_prunetrain.internals.tracing import StandIn
from keras_prunetrain.policy.constants import FEATURE_DRIFT, SIZE_STEP, SMALLEST_SCALE

Size = tuple[int, int]


@dataclass(frozen=True)
class Stem:
    """Where a classifier begins to work on its images, after any preprocessing.

    Attributes:
        node: The call of a Functional model that takes the images.
        size: Their height and width there.
        data_format: Where their channels are.
        reader: The layer whose inputs are the features that the images become.
    """

    node: Any
    size: Size
    data_format: str
    reader: Any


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
    return Stem(part.node, (height, width), data_format, reader)


def _is_one_of(call: Call | None, *kinds: str) -> bool:
    return call is not None and rule_key(call.operation) in [
        getattr(keras.layers, k) for k in kinds
    ]


def choose_size(size: Size, least_share: float, drift_at: Callable[[Size], float]) -> Size | None:
    """The smallest size that leaves the features much as they were, and `least_share` of the cost.

    Args:
        size: The present height and width.
        least_share: The share of the present cost under which the budget wants nothing.
        drift_at: Measures `drift` at a size. It is infinite where the model can't take that.
    """
    short, least = min(size), max(SMALLEST_SCALE, least_share**0.5)
    for side in (n for n in range(SIZE_STEP, short, SIZE_STEP) if n >= least * short):
        height, width = (SIZE_STEP * round(n * side / short / SIZE_STEP) for n in size)
        if drift_at((height, width)) <= FEATURE_DRIFT:
            return height, width
    return None


def drift(before: np.ndarray, after: np.ndarray) -> float:
    """One less the correlation of two sets of features, in which each row is an example.

    A shift or a scale of them all doesn't count, as batch norm and the head soon make up for it.
    """
    a, b = (x - x.mean(0) for x in (before, after))
    norms = np.linalg.norm(a) * np.linalg.norm(b)
    return float(1 - (a * b).sum() / norms) if norms > 0 else np.inf
