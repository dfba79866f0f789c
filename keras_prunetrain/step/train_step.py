"""The model's own `train_step`, with the penalty, the scoring, the fading and the counting."""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import tensorflow as tf

from keras_prunetrain.batches.parts import Batch, example_count
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.gradients import releasing_custom_gradients
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.tracing import methods_inlined
from keras_prunetrain.sparsity.penalty import Penalty
from keras_prunetrain.sparsity.scoring import Scorer
from keras_prunetrain.step.conv_gradients import fast_conv_gradients
from keras_prunetrain.step.faded_norms import faded_norms
from keras_prunetrain.step.fused_batch_norm import fused_batch_norm
from keras_prunetrain.step.mobile_kernels import fast_mobile_kernels
from keras_prunetrain.step.replicas import on_replicas
from keras_prunetrain.surgery.fading import Fader
from keras_prunetrain.surgery.rewire import repeated_relus


class Knobs(NamedTuple):
    """What changes between decisions, without a new trace.

    Attributes:
        coefficient: The penalty's.
        batch_size: The present global batch size.
        rate_scale: The learning rate's factor at that size.
        scores: Whether the gradients are scored.
        fades: Whether anything is fading or held.
        fade_end: The count of examples at which what is fading must be zero.
        fade_rate: The share of the whole fade that one example makes.
    """

    coefficient: Any = 0.0
    batch_size: Any = 1.0
    rate_scale: Any = 1.0
    scores: Any = False
    fades: Any = False
    fade_end: Any = 0.0
    fade_rate: Any = 0.0

    def on_device(self) -> "Knobs":
        types = ("float32", "float32", "float32", "bool", "bool", "float64", "float64")
        return Knobs(*map(tf.constant, self, types))


class Tally(NamedTuple):
    """What the steps keep up on the device, the same on every worker. See `Progress`."""

    examples: Any
    schedule_lag: Any
    scores: Any


@dataclass(frozen=True)
class TrainStep:
    """One optimizer step on all replicas. Nothing in it waits for the device.

    Attributes:
        model: The compiled model.
        penalty: The group lasso, if it acts in this step.
        scorer: What scores the channels, if anything does.
        fader: What fades them, likewise.
        traced_layers: The user's own layers whose code was traced.
        fast_layers: Layers that may be swapped for faster equivalents.
        base_size: The starting batch size, if the batch has grown or may grow under this trace.
    """

    model: Any
    penalty: Penalty | None
    scorer: Scorer | None
    fader: Fader | None
    traced_layers: list[Any]
    fast_layers: list[Any]
    base_size: int | None

    def __call__(self, batch: Batch, inputs: tuple[Knobs, Any], tally: Tally) -> tuple[Any, Tally]:
        knobs, masks = inputs
        replica = threading.local()  # Each replica is traced in a thread of its own.

        def step(data: Any) -> tuple[Any, Any]:
            replica.products = tf.zeros(tally.scores.shape)
            with releasing_custom_gradients():
                return self.model.train_step(data), replica.products if self.scorer else ()

        with self._patched(knobs, batch, replica), self._norms(knobs, masks, tally):
            logs, count, products = on_replicas(self.model, step, batch)
        examples = tally.examples + count
        if (fader := self.fader) is not None:

            def fade() -> None:
                left = tf.maximum(knobs.fade_end - examples, 0)
                fader.apply(masks, tf.cast(left / (left + count), "float32"))

            tf.cond(knobs.fades, fade, lambda: None)
        scores = self.scorer.add(tally.scores, products) if self.scorer else tally.scores
        return logs, Tally(examples, self._catch_up(knobs, tally, examples), scores)

    def _norms(self, knobs: Knobs, masks: Any, tally: Tally) -> AbstractContextManager[None]:
        if self.fader is None or not self.fader.norms:
            return nullcontext()
        left = tf.clip_by_value((knobs.fade_end - tally.examples) * knobs.fade_rate, 0, 1)
        return faded_norms(self.fader.norms, self.fader.presence(masks, tf.cast(left, "float32")))

    @contextmanager
    def _patched(self, knobs: Knobs, batch: Batch, replica: Any) -> Iterator[None]:
        """All that the step changes on the model, for the length of its tracing."""
        model = self.model

        def scoring_apply(
            optimizer: Any, apply: Any, grads: Any, trainable_variables: Any = None
        ) -> Any:
            if self.scorer is not None:
                targets = trainable_variables or optimizers.targets(optimizer)
                by_id = dict(zip(map(id, targets), grads, strict=True))
                loss_scale = optimizer.scale_loss(tf.ones(()))
                replica.products += self.scorer.measure(by_id, knobs.scores) / loss_scale
            return apply(grads, trainable_variables)

        with ExitStack() as stack:
            stack.enter_context(methods_inlined(self.traced_layers))
            stack.enter_context(fused_batch_norm(self.fast_layers, model.jit_compile))
            stack.enter_context(fast_conv_gradients(self.fast_layers))
            stack.enter_context(fast_mobile_kernels(self.fast_layers))
            for layer in repeated_relus(model) if self.fast_layers else ():
                stack.enter_context(overridden(layer, call=lambda inputs: inputs))
            for optimizer in optimizers.optimizers_of(model):
                apply = partial(scoring_apply, optimizer, optimizer.apply)
                stack.enter_context(overridden(optimizer, apply=apply))
                if self.base_size is not None:
                    scale = self._rate_scale(knobs, batch, self.base_size)
                    for updater in optimizers.updaters(optimizer):
                        scaled = optimizers.scaled_learning_rate(updater, scale)
                        stack.enter_context(overridden(updater, **scaled))
            if self.penalty is not None:
                stack.enter_context(self.penalty.attached(knobs.coefficient))
            yield

    def _rate_scale(self, knobs: Knobs, batch: Batch, base: int) -> Any:
        """A short batch gets a part of the scale, by the power law through the full one."""
        replicas = self.model.distribute_strategy.num_replicas_in_sync
        size = tf.cast(sum(example_count(part.data) for part in batch), "float32")
        if replicas > len(batch):  # Workers must agree, and don't know each other's shares yet.
            size = knobs.batch_size
        growth = tf.clip_by_value(size, base, knobs.batch_size) / base
        part = tf.math.divide_no_nan(tf.math.log(growth), tf.math.log(knobs.batch_size / base))
        return knobs.rate_scale**part

    def _catch_up(self, knobs: Knobs, tally: Tally, examples: Any) -> Any:
        """Moves schedules on by the further steps that the starting batch size would have taken.

        They are paid out in multiples of the cycle of gradient accumulation, to keep its phase.
        """
        used, base = optimizers.optimizers_of(self.model), self.base_size
        counters = [v for optimizer in used for v in optimizers.schedule_counters(optimizer)]
        if not counters or base is None:
            return tally.schedule_lag
        extra = tf.math.ceil(examples / base) - tf.math.ceil(tally.examples / base) - 1
        lag = tally.schedule_lag + extra * tf.cast(knobs.batch_size > base, "float64")
        cycle = math.lcm(*map(optimizers.accumulation_cycle, used))
        due = tf.maximum(lag // cycle * cycle, 0)
        for counter in counters:
            counter.value.assign_add(tf.cast(due, counter.dtype))
        return lag - due
