"""Measuring inference speed."""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.graph.tracing.pieces import filled, leaves

BATCH_SIZES = (10, 100)


def images_per_second(
    runs: Sequence[Callable[[], Any]], batch_size: int, seconds: float = 1.0
) -> list[float]:
    """The median speed of each of `runs`. They take turns, so that noise hits all alike."""
    times: list[list[float]] = [[] for _ in runs]
    for run in runs:
        run()
    deadline = time.perf_counter() + seconds
    while len(times[0]) < 3 or time.perf_counter() < deadline:
        for run, own in zip(runs, times, strict=True):
            started = time.perf_counter()
            keras.tree.map_structure(lambda x: x.numpy(), run())
            own.append(time.perf_counter() - started)
    return [batch_size / statistics.median(own) for own in times]


def model_speeds(
    models: Sequence[Any], inputs: Any, batch_sizes: Sequence[int]
) -> list[list[float]]:
    """For each batch size, the images a second of each model. `inputs` has the specs of a batch."""
    specs = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in leaves(inputs)]

    def predict(model: Any, *tensors: Any) -> Any:
        return model(filled(inputs, tensors), training=False)

    functions = [
        tf.function(partial(predict, model), autograph=False).get_concrete_function(*specs)
        for model in models
    ]
    speeds = []
    for batch_size in batch_sizes:
        zeros = [tf.zeros((batch_size, *spec.shape[1:]), spec.dtype) for spec in specs]
        speeds.append(images_per_second([partial(f, *zeros) for f in functions], batch_size))
    return speeds


def compare_speed(dense: Any, pruned: Any, inputs: Any) -> dict[str, dict[str, float]]:
    """The run log's `inference` entry."""
    speeds = model_speeds([dense, pruned], inputs, BATCH_SIZES)
    return {
        str(size): {"dense": before, "pruned": after}
        for size, (before, after) in zip(BATCH_SIZES, speeds, strict=True)
    }
