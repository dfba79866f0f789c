"""Measuring inference speed."""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends.primitives import traced
from keras_prunetrain.graph.example import filled, leaves

BATCH_SIZES = (1, 10, 100)
# No further turn of a measurement begins after this long.
LONGEST_SECONDS = 10


def median_seconds(
    runs: Sequence[Callable[[], Any]], turns: int = 3, burst: float = 0.0, seconds: float = 1.0
) -> list[float]:
    """Of each of `runs`, over `seconds` or more. They take turns, so that noise hits all alike.

    In each turn, a run is repeated for `burst` seconds. Very slow runs get fewer `turns`.
    """
    times: list[list[float]] = [[] for _ in runs]
    for run in runs:
        run()
    begun = time.perf_counter()
    while time.perf_counter() - begun < (LONGEST_SECONDS if turns > 0 else seconds):
        turns -= 1
        for run, own in zip(runs, times, strict=True):
            first = ended = time.perf_counter()
            while ended - first <= burst:
                started = time.perf_counter()
                keras.tree.map_structure(np.asarray, run())
                own.append((ended := time.perf_counter()) - started)
    return [statistics.median(own) for own in times]


def prediction(model: Any, inputs: Any) -> Callable[[int], Callable[[], Any]]:
    """From a batch size to a call of `model` on such a batch. `inputs` has the specs of one."""
    function = traced(model, lambda *tensors: model(filled(inputs, tensors), training=False))

    def on_zeros(size: int) -> Callable[[], Any]:
        zeros = [keras.ops.zeros((size, *x.shape[1:]), x.dtype) for x in leaves(inputs)]
        return partial(function, *zeros)

    return on_zeros


def model_speeds(
    models: Sequence[Any], inputs: Any, batch_sizes: Sequence[int]
) -> list[list[float]]:
    """For each batch size, the images a second of each model."""
    predictions = [prediction(model, inputs) for model in models]
    return [
        [size / own for own in median_seconds([predict(size) for predict in predictions])]
        for size in batch_sizes
    ]


def compare_speed(dense: Any, pruned: Any, inputs: Any) -> dict[str, dict[str, float]]:
    """The run log's `inference` entry."""
    speeds = model_speeds([dense, pruned], inputs, BATCH_SIZES)
    return {
        str(size): {"dense": before, "pruned": after}
        for size, (before, after) in zip(BATCH_SIZES, speeds, strict=True)
    }
