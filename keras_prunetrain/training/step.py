"""The model's own `train_step`, traced with the penalty, the scoring and the rate's scale."""

import threading
from contextlib import ExitStack
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.distribution import per_replica
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.gradients import releasing_custom_gradients
from keras_prunetrain.internals.trainer import overridden
from keras_prunetrain.sparsity.penalty import Penalty
from keras_prunetrain.sparsity.scoring import Scorer
from keras_prunetrain.surgery.rewire import repeated_relus
from keras_prunetrain.training.conv_gradients import fast_conv_gradients
from keras_prunetrain.training.feed import Batch, example_count, local_parts
from keras_prunetrain.training.fused_batch_norm import fused_batch_norm


class Knobs(NamedTuple):
    """What may change between steps without a new trace."""

    coefficient: float
    learning_rate_scale: float
    score: bool
    stop: bool


class Result(NamedTuple):
    """What a step found, the same on every worker."""

    logs: Any
    examples: int
    stop: bool
    products: np.ndarray


class TrainStep:
    """One optimizer step on all replicas.

    Args:
        model: The compiled model.
        penalty: The group lasso, if it acts in this step.
        scorer: What scores the channels, if anything does.
        fast_layers: Layers that may be swapped for faster equivalents.
    """

    def __init__(
        self, model: Any, penalty: Penalty | None, scorer: Scorer | None, fast_layers: list[Any]
    ) -> None:
        self.penalty = penalty
        self._model = model
        self._scorer = scorer
        self._fast_layers = fast_layers
        self._function = _Traced(model, self._run)

    def trace(self, batch: Batch) -> None:
        self._function.trace(batch, tf.zeros(len(Knobs._fields)))

    def __call__(self, batch: Batch, knobs: Knobs) -> Result:
        logs, counts, products = self._function(batch, tf.constant(knobs, "float32"))
        examples, stop = counts.numpy()
        return Result(logs, int(examples), bool(stop), products.numpy() if knobs.score else counts)

    def _run(self, batch: Batch, knobs: Any) -> Any:
        model, strategy = self._model, self._model.distribute_strategy
        coefficient, scale, score, stop = tf.unstack(knobs)
        apply = model.optimizer.apply
        replica = threading.local()  # Each replica is traced in a thread of its own.

        def scoring_apply(grads: Any, trainable_variables: Any = None) -> Any:
            if self._scorer is not None:
                targets = trainable_variables or optimizers.targets(model.optimizer)
                by_id = dict(zip(map(id, targets), grads, strict=True))
                loss_scale = model.optimizer.scale_loss(tf.ones(()))
                replica.products = self._scorer.measure(by_id, score > 0) / loss_scale
            return apply(grads, trainable_variables)

        def step(data: Any) -> Any:
            replica.products = tf.zeros(0)
            logs = model.train_step(data)
            return logs, tf.stack([tf.cast(example_count(data), "float32"), stop]), replica.products

        with ExitStack() as stack:
            stack.enter_context(releasing_custom_gradients())
            stack.enter_context(fused_batch_norm(self._fast_layers))
            stack.enter_context(fast_conv_gradients(self._fast_layers))
            for layer in repeated_relus(model) if self._fast_layers else ():
                stack.enter_context(overridden(layer, call=lambda inputs: inputs))
            stack.enter_context(overridden(model.optimizer, apply=scoring_apply))
            for updater in optimizers.updaters(model.optimizer):
                scaled = optimizers.scaled_learning_rate(updater, scale)
                stack.enter_context(overridden(updater, **scaled))
            if self.penalty is not None:
                stack.enter_context(self.penalty.attached(coefficient))
            logs, *sums = strategy.run(step, args=(per_replica(strategy, batch),))
        return _reduce(strategy, "MEAN", logs), *_reduce(strategy, "SUM", sums)


def evaluation_function(model: Any) -> Any:
    """A `test_function` that is traced only once and, unlike Keras's, works on several workers."""
    strategy = model.distribute_strategy

    def run(batch: Batch) -> Any:
        logs = strategy.run(model.test_step, args=(per_replica(strategy, batch),))
        return _reduce(strategy, "MEAN", logs)

    step = _Traced(model, run)

    def function(iterator: Any) -> Any:
        logs = step(local_parts(next(iterator), strategy))
        for _, data in zip(range(model.steps_per_execution - 1), iterator, strict=False):
            logs = step(local_parts(data, strategy))
        return logs

    return function


class _Traced:
    """A function of a batch, traced for any batch size: a short or grown batch costs no trace."""

    def __init__(self, model: Any, function: Any) -> None:
        self._is_ready = model.run_eagerly
        self._fixed_size = model.inputs[0].shape[0] is not None
        self._function = function
        if not model.run_eagerly:
            self._function = tf.function(
                function, autograph=False, reduce_retracing=True, jit_compile=model.jit_compile
            )

    def trace(self, batch: Batch, *rest: Any) -> None:
        if not self._is_ready:
            specs = batch if self._fixed_size else tf.nest.map_structure(_any_batch_size, batch)
            self._function.get_concrete_function(specs, *map(tf.TensorSpec.from_tensor, rest))
            self._is_ready = True

    def __call__(self, batch: Batch, *rest: Any) -> Any:
        self.trace(batch, *rest)
        return self._function(batch, *rest)


def _reduce(strategy: Any, how: str, values: Any) -> Any:
    if strategy.num_replicas_in_sync == 1:
        return values
    return keras.tree.map_structure(lambda value: strategy.reduce(how, value, axis=None), values)


def _any_batch_size(value: Any) -> Any:
    if not isinstance(value, tf.Tensor) or not value.shape.rank:
        return value
    return tf.TensorSpec([None, *value.shape[1:]], value.dtype)
