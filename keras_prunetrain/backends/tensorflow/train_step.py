"""The model's own `train_step`, with the penalty, the scoring, the fading and the counting."""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from keras_prunetrain.backends.faded_norms import fading_norms
from keras_prunetrain.backends.fading import faded, gradient_products
from keras_prunetrain.backends.step import Step, StepInputs, rate_scale_for
from keras_prunetrain.backends.tensorflow.batches.parts import Batch, example_count
from keras_prunetrain.backends.tensorflow.kernels import fast_kernels, fast_updates
from keras_prunetrain.backends.tensorflow.private.functions import methods_inlined
from keras_prunetrain.backends.tensorflow.private.gradients import releasing_custom_gradients
from keras_prunetrain.backends.tensorflow.replicas import on_replicas
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.trainer import not_training


def on_device(inputs: StepInputs) -> StepInputs:
    types = ("float32", "float32", "float32", "bool", "bool", "float64", "float64", "float32")
    return StepInputs(*map(tf.constant, inputs, types))


def _read(variable: Any) -> Any:
    return tf.convert_to_tensor(variable.value)


class StepTotals(NamedTuple):
    """What the steps keep up on the device, the same on every worker. See `Progress`."""

    examples: Any
    schedule_lag: Any
    scores: Any


@dataclass(frozen=True)
class TrainStep(Step):
    """One optimizer step on all replicas. Nothing in it waits for the device.

    Attributes:
        replica_size: One replica's share of the starting batch, by which kernels are chosen.
    """

    replica_size: int = 0

    def __call__(self, batch: Batch, inputs: StepInputs, totals: StepTotals) -> tuple[Any, Any]:
        switches, scores = self.switches, totals.scores
        replica = threading.local()  # Each replica is traced in a thread of its own.

        def step(data: Any) -> tuple[Any, Any]:
            replica.products = tf.zeros(scores.shape)
            with releasing_custom_gradients():
                return self.model.train_step(data), replica.products if switches else ()

        with self._patched(inputs, batch, replica), self._norms(inputs, totals):
            logs, count, products = on_replicas(self.model, step, batch)
        examples = totals.examples + count
        if switches is not None:

            def fade_further() -> None:
                left = tf.maximum(inputs.fade_end - examples, 0)
                factor = tf.cast(left / (left + count), "float32")
                for variable, value in faded(switches, inputs.masks, factor, _read):
                    variable.value.assign(value, read_value=False)

            tf.cond(inputs.fades, fade_further, lambda: None)
            # A step whose gradients overflowed adds nothing.
            squares = tf.square(tf.cast(products, "float64"))
            scores = tf.where(tf.math.is_finite(tf.reduce_sum(squares)), scores + squares, scores)
        return logs, StepTotals(examples, self._catch_up(inputs, totals, examples), scores)

    def _norms(self, inputs: StepInputs, totals: StepTotals) -> AbstractContextManager[None]:
        if self.switches is None or not self.switches.norms:
            return nullcontext()
        left = tf.clip_by_value((inputs.fade_end - totals.examples) * inputs.fade_rate, 0, 1)
        return fading_norms(self.switches, inputs.masks, tf.cast(left, "float32"))

    @contextmanager
    def _patched(self, inputs: StepInputs, batch: Batch, replica: Any) -> Iterator[None]:
        """All that the step changes on the model, for the length of its tracing."""
        model = self.model

        def scoring_apply(
            optimizer: Any, apply: Any, grads: Any, trainable_variables: Any = None
        ) -> Any:
            if (switches := self.switches) is not None:
                targets = trainable_variables or optimizers.targets(optimizer)
                by_id = dict(zip(map(id, targets), grads, strict=True))
                loss_scale = optimizer.scale_loss(tf.ones(()))
                measure = partial(gradient_products, switches, by_id, _read)
                products = tf.cond(inputs.scores, measure, lambda: tf.zeros(switches.length))
                replica.products += products / loss_scale
            return apply(grads, trainable_variables)

        with ExitStack() as stack:
            stack.enter_context(methods_inlined(self.traced_layers))
            stack.enter_context(not_training(self.frozen))
            scale = self.base_size and self._rate_scale(inputs, batch, self.base_size)
            stack.enter_context(self.patched(inputs.coefficient, scale))
            if self.fast_layers:
                size = self.replica_size
                stack.enter_context(fast_kernels(self.fast_layers, model.jit_compile, size))
                stack.enter_context(fast_updates(model))
            for optimizer in optimizers.optimizers_of(model):
                apply = partial(scoring_apply, optimizer, optimizer.apply)
                stack.enter_context(overridden(optimizer, apply=apply))
            yield

    def _rate_scale(self, inputs: StepInputs, batch: Batch, base: int) -> Any:
        replicas = self.model.distribute_strategy.num_replicas_in_sync
        size = tf.cast(sum(example_count(part.data) for part in batch), "float32")
        if replicas > len(batch):  # Workers must agree, and don't know each other's shares yet.
            size = inputs.batch_size
        return rate_scale_for(size, base, inputs, keras.ops)

    def _catch_up(self, inputs: StepInputs, totals: StepTotals, examples: Any) -> Any:
        """Moves schedules on by the further steps that the starting batch size would have taken.

        They are paid out in multiples of the cycle of gradient accumulation, to keep its phase.
        """
        used, base = optimizers.optimizers_of(self.model), self.base_size
        counters = [v for optimizer in used for v in optimizers.schedule_counters(optimizer)]
        if not counters or base is None:
            return totals.schedule_lag
        extra = tf.math.ceil(examples / base) - tf.math.ceil(totals.examples / base) - 1
        lag = totals.schedule_lag + extra * tf.cast(inputs.batch_size > base, "float64")
        cycle = math.lcm(*map(optimizers.accumulation_cycle, used))
        due = tf.maximum(lag // cycle * cycle, 0)
        for counter in counters:
            counter.value.assign_add(tf.cast(due, counter.dtype))
        return lag - due
