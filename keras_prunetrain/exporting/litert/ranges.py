"""The values that each channel of each tensor takes on the calibration examples."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_prunetrain.exporting.litert.network import LINEAR, Network, Sample

# Past this, a sigmoid rounds to 0 or 1 in eight bits.
SIGMOID_END = 6.25
# In a map of this many positions, a few of them may be clipped in that share of the examples.
LARGE_MAP, OUTLIERS = 256, 0.1
# LiteRT refuses an operation whose inputs' steps are 256 times its output's.
LARGEST_RESCALING = 128


class Range(NamedTuple):
    """For each channel. Values that all readers treat like the nearest end don't widen it."""

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray

    @property
    def peak(self) -> np.ndarray:
        return np.maximum(self.high, -self.low)


Ranges = dict[int, Range]


def measure_ranges(network: Network, samples: Sequence[Sample]) -> tuple[Ranges, Ranges]:
    """The extremes, and the same without the outliers of large maps."""
    tensors, whole, clipped = network.activations(), Ranges(), Ranges()
    widths = [network.width(x) for x in tensors]
    seen = [list(map(_summary, each, widths)) for each in network.values(tensors, samples)]
    given = network.given()
    for tensor, own in zip(tensors, zip(*seen, strict=True), strict=True):
        lows, highs, means, rows = map(np.array, zip(*own, strict=True))
        ends = [_ends(network, reader, tensor) for reader in network.readers(tensor)]
        if ends and tensor not in network.graph.outputs:
            lows, highs = np.clip([lows, highs], min(x for x, _ in ends), max(x for _, x in ends))
        whole[tensor] = clipped[tensor] = Range(lows.min(0), highs.max(0), means.mean(0))
        if rows.min() >= LARGE_MAP and tensor not in given:
            low, high = np.quantile(lows, OUTLIERS, 0), np.quantile(highs, 1 - OUTLIERS, 0)
            clipped[tensor] = Range(low, high, means.mean(0))
    return whole, clipped


def widen_dead(network: Network, ranges: Ranges) -> None:
    """Gives room to tensors that the examples leave at about zero, or the file wouldn't load."""

    def step(tensor: int) -> float:
        if tensor not in ranges:  # A constant.
            value = network.constant(tensor)
            return 0.0 if value is None else float(np.abs(value).max() / 127)
        return float(max(ranges[tensor].high.max(), 0) - min(ranges[tensor].low.min(), 0)) / 255

    for each in network.operations:
        kind, output = network.kind(each), each.outputs[0]
        if output in ranges and kind in (*LINEAR, "MUL", "ADD", "SUB", "MEAN"):
            steps = list(map(step, each.inputs[:2]))
            least = (math.prod if kind in (*LINEAR, "MUL") else max)(steps) / LARGEST_RESCALING
            if step(output) < least:
                ranges[output] = ranges[output]._replace(high=ranges[output].high + 255 * least)


def _summary(value: np.ndarray, width: int) -> tuple[Any, ...]:
    """A last axis of a free size counts as one channel."""
    rows = np.nan_to_num(value).reshape(-1, width) if value.size else np.zeros((1, width))
    return rows.min(0), rows.max(0), rows.mean(0), len(rows)


def _ends(network: Network, reader: Any, tensor: int) -> tuple[float, float]:
    """Past these values of `tensor`, the reader's output stays the same."""
    if (kind := network.kind(reader)) == "MUL":
        gates = [network.writer(x) for x in reader.inputs if x != tensor]
        if any(x and network.kind(x) == "LOGISTIC" and x.inputs == [tensor] for x in gates):
            return -SIGMOID_END, np.inf
    return {
        "HARD_SWISH": (-3, np.inf),
        "LOGISTIC": (-SIGMOID_END, SIGMOID_END),
        "RELU": (0, np.inf),
        "RELU6": (0, 6),
    }.get(kind, (-np.inf, np.inf))
