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

BATCH_SIZES = (10, 100)


def median_seconds(runs: Sequence[Callable[[], Any]], turns: int = 3) -> list[float]:
    """Of each of `runs`, over a second or more. They take turns, so that noise hits all alike."""
    times: list[list[float]] = [[] for _ in runs]
    for run in runs:
        run()
    deadline = time.perf_counter() + 1
    while len(times[0]) < turns or time.perf_counter() < deadline:
        for run, own in zip(runs, times, strict=True):
            started = time.perf_counter()
            keras.tree.map_structure(np.asarray, run())
            own.append(time.perf_counter() - started)
    return [statistics.median(own) for own in times]


def model_speeds(
    models: Sequence[Any], inputs: Any, batch_sizes: Sequence[int]
) -> list[list[float]]:
    """For each batch size, the images a second of each model. `inputs` has the specs of a batch."""

    def predict(model: Any, *tensors: Any) -> Any:
        return model(filled(inputs, tensors), training=False)

    functions = [traced(model, partial(predict, model)) for model in models]
    speeds = []
    for batch_size in batch_sizes:
        zeros = [keras.ops.zeros((batch_size, *x.shape[1:]), x.dtype) for x in leaves(inputs)]
        seconds = median_seconds([partial(function, *zeros) for function in functions])
        speeds.append([batch_size / own for own in seconds])
    return speeds


def compare_speed(dense: Any, pruned: Any, inputs: Any) -> dict[str, dict[str, float]]:
    """The run log's `inference` entry."""
    speeds = model_speeds([dense, pruned], inputs, BATCH_SIZES)
    return {
        str(size): {"dense": before, "pruned": after}
        for size, (before, after) in zip(BATCH_SIZES, speeds, strict=True)
    }
