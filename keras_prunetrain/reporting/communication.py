"""Projected gradient traffic of data-parallel training.

Every figure is the bytes that one device sends, averaged over the devices. It receives as many.
Only gradients count: no headers, batch-norm statistics, metrics or input data.
"""

import math
import numbers
from typing import NamedTuple

from keras_prunetrain.reporting.values import number, ratio


class Traffic(NamedTuple):
    """Bytes sent per device, split by the kind of link that carries them."""

    within_node: float
    between_nodes: float

    @property
    def total(self) -> float:
        return self.within_node + self.between_nodes


def ring_allreduce_bytes(gradient_bytes: float, devices: int) -> float:
    """Bytes each device sends in one ring all-reduce: `2 (N - 1) / N` times the gradient.

    A reduce-scatter and an all-gather each pass on `N - 1` chunks of `1 / N` of the gradient.
    """
    check_count("devices", devices)
    _check_size(gradient_bytes)
    return 2 * (devices - 1) / devices * gradient_bytes


def hierarchical_allreduce_bytes(
    gradient_bytes: float, devices: int, devices_per_node: int
) -> Traffic:
    """Bytes each device sends, on average, in one hierarchical all-reduce.

    The `N` devices fill `M = ceil(N / devices_per_node)` nodes; the last may be partly filled.
    A node of `k` devices runs a reduce-scatter and, at the end, an all-gather, which together
    send `2 (k - 1)` gradients. In between, the nodes ring-all-reduce the shards, which sends
    `2 (M - 1)` gradients. The total equals the flat ring's, but less of it leaves a node.
    """
    check_count("devices", devices)
    check_count("devices_per_node", devices_per_node)
    _check_size(gradient_bytes)
    nodes = math.ceil(devices / devices_per_node)
    return Traffic(
        within_node=2 * (devices - nodes) / devices * gradient_bytes,
        between_nodes=2 * (nodes - 1) / devices * gradient_bytes,
    )


def ring_bytes_per_epoch(log: dict, devices: int, *, dense: bool = False) -> list[float]:
    """Ring all-reduce bytes per device in each epoch of a run, or of its `dense` baseline."""
    return [ring_allreduce_bytes(size, devices) for size in _reduced_bytes(log, dense)]


def hierarchical_bytes_per_epoch(
    log: dict, devices: int, devices_per_node: int, *, dense: bool = False
) -> list[Traffic]:
    """Hierarchical all-reduce bytes per device in each epoch of a run, or of its baseline."""
    return [
        hierarchical_allreduce_bytes(size, devices, devices_per_node)
        for size in _reduced_bytes(log, dense)
    ]


def check_count(name: str, value: int) -> None:
    """Raises a `ValueError` unless `value` is a number of devices."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"`{name}` must be a whole number, 1 or more. Received: {name}={value!r}")


def _check_size(gradient_bytes: float) -> None:
    if gradient_bytes < 0:
        raise ValueError(
            f"`gradient_bytes` must be 0 or more. Received: gradient_bytes={gradient_bytes!r}"
        )


def _reduced_bytes(log: dict, dense: bool) -> list[float]:
    """The gradient's size summed over each epoch's steps; NaN where the log has a null."""
    first, epochs = log["dense"], log["epochs"]
    if dense:
        return [_dense_steps(epoch, first) * number(first["gradient_bytes"]) for epoch in epochs]
    starts = [first, *(epoch["cost"] for epoch in epochs)]
    return [
        number(epoch["steps"]) * _mean_gradient_bytes(epoch, start, log["rebuilds"])
        for epoch, start in zip(epochs, starts, strict=False)
    ]


def _dense_steps(epoch: dict, dense: dict) -> float:
    if epoch["batch_size"] == dense["batch_size"]:
        return number(epoch["steps"])
    steps = ratio(epoch["examples"], dense["batch_size"])
    return steps if math.isnan(steps) else math.ceil(steps)


def _mean_gradient_bytes(epoch: dict, start: dict, rebuilds: list[dict]) -> float:
    # An epoch's cost is taken at its end, but the steps before a rebuild sent a larger gradient.
    begin, end = epoch["epoch"], epoch["cost"]
    inside = [rebuild for rebuild in rebuilds if begin <= rebuild["epoch"] <= begin + 1]
    if not inside:
        return number(end["gradient_bytes"])
    mean, position, size = 0.0, begin, number(start["gradient_bytes"])
    for rebuild in inside:
        mean += (rebuild["epoch"] - position) * size
        position = rebuild["epoch"]
        size = number(end["gradient_bytes"]) * ratio(rebuild["params"], end["params"])
    return mean + (begin + 1 - position) * size
