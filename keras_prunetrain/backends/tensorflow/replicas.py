"""Running a model's `train_step` or `test_step` on each replica."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.batches.parts import Batch, Part, example_count
from keras_prunetrain.backends.tensorflow.distribution import per_replica


def on_replicas(
    model: Any, step: Callable[[Any], tuple[Any, Any]], batch: Batch
) -> tuple[Any, Any, Any]:
    """For a `step` that returns logs and sums: the mean logs, the examples, and the total."""
    strategy = model.distribute_strategy

    def run(part: Part) -> Any:
        count = tf.cast(example_count(part.data), "float64")
        if part.is_own is None:
            logs, sums = step(part.data)
            return logs, count, sums
        before = [(v.value, tf.identity(v.value)) for v in model.metrics_variables]
        logs, sums = step(part.data)
        # An example that stands in on a second replica must be counted only once.
        for variable, value in before:
            variable.assign(tf.where(part.is_own, variable, value))
        return logs, count * tf.cast(part.is_own, "float64"), sums

    logs, *sums = strategy.run(run, args=(per_replica(strategy, batch),))
    return _reduce(strategy, "MEAN", logs), *_reduce(strategy, "SUM", sums)


def _reduce(strategy: Any, how: str, values: Any) -> Any:
    if strategy.num_replicas_in_sync == 1:
        return values
    return keras.tree.map_structure(lambda value: strategy.reduce(how, value, axis=None), values)
