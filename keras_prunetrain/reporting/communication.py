"""Projected gradient traffic of data-parallel training.

Every figure is the bytes that one device sends, averaged over the devices. It receives as many.
Only gradients count: no headers, batch-norm statistics, metrics or input data.
"""

import math

from keras_prunetrain.reporting.values import number, ratio


def allreduce_factors(devices: int, devices_per_node: int) -> tuple[float, float]:
    """How many times its gradient a device sends in an all-reduce: within nodes, and between.

    A node of `k` devices runs a reduce-scatter and an all-gather, which together send `2 (k - 1)`
    gradients. In between, the `M` nodes reduce the shards in a ring, which sends `2 (M - 1)`. The
    sum is a flat ring's `2 (N - 1) / N` for `N` devices, but less of it leaves a node.
    """
    nodes = math.ceil(devices / devices_per_node)
    return 2 * (devices - nodes) / devices, 2 * (nodes - 1) / devices


def ring_bytes_per_epoch(log: dict, devices: int, *, dense: bool = False) -> list[float]:
    """Ring all-reduce bytes per device in each epoch of a run, or of its `dense` baseline."""
    return [sum(allreduce_factors(devices, 1)) * size for size in reduced_bytes(log, dense)]


def reduced_bytes(log: dict, dense: bool) -> list[float]:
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
