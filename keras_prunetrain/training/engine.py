"""One run, step by step. The callback and the driver both feed it."""

import time
import warnings
from dataclasses import asdict
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.distribution import worker_count, worker_index
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.trainer import build_training_state
from keras_prunetrain.reporting.recorder import Recorder
from keras_prunetrain.sparsity.penalty import Calibration, Penalty
from keras_prunetrain.sparsity.plan import Plan
from keras_prunetrain.training.batch_policy import BatchPolicy
from keras_prunetrain.training.feed import Batch, Regrouper, batch_size_of, is_regroupable
from keras_prunetrain.training.progress import Progress
from keras_prunetrain.training.pruner import Pruner
from keras_prunetrain.training.settings import Settings
from keras_prunetrain.training.step import Knobs, TrainStep, evaluation_function
from keras_prunetrain.training.timeline import Timeline

# The length taken for an only epoch of unknown length. If it is shorter, its end does the rest.
ASSUMED_STEPS = 256


class Engine:
    """Runs the steps, and between them moves the budget, rebuilds and grows the batch.

    Args:
        model: The compiled model.
        settings: The run's settings.
        example: One replica's part of a batch, or its spec.
        batch_size: The global size of the incoming batches.
        epochs: The epochs that will run.
        steps: Incoming batches in an epoch, if known.
        callbacks: The run's other callbacks.

    Attributes:
        regroups: Whether a larger batch is made from the incoming ones, rather than waited for.
        stop_requested: Set it, and `stop_agreed` becomes true on all workers after the same step.
    """

    def __init__(
        self,
        model: Any,
        settings: Settings,
        example: Any,
        batch_size: int,
        epochs: range,
        steps: int | None,
        callbacks: list[Any],
    ) -> None:
        self.model = model
        self.settings = settings
        self.epochs = epochs
        may_stop_early = any(isinstance(c, keras.callbacks.EarlyStopping) for c in callbacks)
        self.timeline = Timeline.plan(
            settings, epochs.start, epochs.stop, steps is not None, may_stop_early
        )
        build_training_state(model, example)
        inputs = keras.tree.flatten(keras.utils.unpack_x_y_sample_weight(example)[0])
        shapes = [tuple(x.shape) for x in inputs if x is not None]
        self.pruner = Pruner(model, settings, self.timeline, shapes)
        model.test_function = evaluation_function(model)
        self.policy = BatchPolicy(settings, model, batch_size, self.pruner.dense)
        chief = worker_index(model.distribute_strategy) == 0
        self.recorder = Recorder(self.pruner.graph, settings.to_json(), settings.verbose and chief)
        self.recorder.log["dense"] = self._cost_entry(batch_size)
        if steps is None and self.timeline.stages and self.timeline.stages[0].start == epochs.start:
            steps = ASSUMED_STEPS
        examples = None if steps is None else steps * batch_size
        self.progress = Progress(
            epochs.start, [batch_size], batch_size, batch_size, examples, epochs.start
        )
        self.regroups = True
        self.stop_requested = self.stop_agreed = False
        self.logs: Any = {}
        self._regrouper = Regrouper(model.distribute_strategy)
        self._step: TrainStep | None = None
        self._last_batch: Batch | None = None

    @property
    def batch_size(self) -> int:
        return self.progress.sizes[-1]

    def feed(self, batch: Batch) -> None:
        """Trains on an incoming batch, or keeps it until there is enough for a step."""
        self.progress.batches += 1
        if self._regrouper or self.batch_size != self.progress.incoming_size:
            self._regrouper.add(batch)
        else:
            self._train(batch)
        self.drain()

    def drain(self, flush: bool = False) -> None:
        while (batch := self._regrouper.take(self.batch_size, flush)) is not None:
            self._train(batch)

    def _train(self, batch: Batch) -> None:
        progress, descent = self.progress, self.pruner.descent
        self._last_batch = batch
        step = self._current_step()
        first = progress.coefficient is None
        calibration = Calibration(self.pruner.graph, self.settings.penalty_ratio) if first else None
        size = min(
            self.batch_size, batch_size_of(batch) * worker_count(self.model.distribute_strategy)
        )
        knobs = Knobs(
            self._coefficient(),
            self.policy.learning_rate_scale(size),
            descent.is_watching(progress.position),
            self.stop_requested,
        )
        started = time.perf_counter()
        try:
            result = step(batch, knobs)
        except tf.errors.ResourceExhaustedError:
            if not self._shrink_batch():
                raise
            self._regrouper.put_back(batch)
            return
        self.recorder.stepped(time.perf_counter() - started, result.examples, self.pruner.cost)
        self.logs, self.stop_agreed = result.logs, result.stop
        if calibration is not None:
            progress.coefficient = calibration.coefficient(result.logs)
        if knobs.score and descent.scorer is not None:
            descent.scorer.observe(result.products)
        optimizer = self.model.optimizer
        if lag := progress.count(result.examples, optimizers.accumulation_cycle(optimizer)):
            optimizers.advance_schedule(optimizer, lag)
        self._advance(progress.reached())

    def _coefficient(self) -> float:
        return (self.progress.coefficient or 0.0) * self.pruner.penalty_scale

    def _current_step(self) -> TrainStep:
        penalized = bool(self.settings.penalty_ratio) and not self.pruner.halted
        penalized = penalized and self.timeline.is_penalized(self.progress.position)
        if self._step is None or penalized != (self._step.penalty is not None):
            graph = self.pruner.graph
            layers = [call.operation for call in graph.calls if self.settings.fast_step]
            penalty = Penalty(graph) if penalized else None
            self._step = TrainStep(self.model, penalty, self.pruner.descent.scorer, layers)
        return self._step

    def _shrink_batch(self) -> bool:
        progress = self.progress
        if len(progress.sizes) == 1 or worker_count(self.model.distribute_strategy) > 1:
            return False
        failed = progress.sizes.pop()
        progress.next_size = self.policy.ceiling = self.batch_size
        warnings.warn(
            f"Out of memory at batch size {failed}; going back to {self.batch_size}.", stacklevel=2
        )
        return True

    def _advance(self, position: float) -> None:
        progress = self.progress
        before, progress.position = progress.position, position
        if position > before:
            self.rebuild(self.pruner.advance(before, position, progress.epoch_examples or 0))

    def rebuild(self, plan: Plan) -> None:
        if not plan:
            return
        progress, batch = self.progress, self._last_batch
        epochs_left = self.epochs.stop - progress.position
        more = epochs_left > 0 and not self.model.stop_training

        def trace() -> None:
            self._step = None
            if more and batch is not None:
                self._current_step().trace(batch)

        self.policy.measure(self.pruner.cost, self.batch_size)
        rebuilt = self.pruner.rebuild(plan, self.recorder, progress.position, trace)
        self.model.test_function = evaluation_function(self.model)
        if not rebuilt:
            self._step = None
        elif more and progress.epoch_examples and batch is not None and is_regroupable(batch):
            left = epochs_left * progress.epoch_examples
            progress.next_size = self.policy.largest(self.pruner.cost, progress.next_size, left)
            if self.regroups:
                progress.grow()

    def finish_epoch(self) -> None:
        """Does what is due at the end of an epoch's training, before its validation."""
        progress = self.progress
        if not self.model.stop_training:
            progress.epoch_examples = progress.examples or progress.epoch_examples
            self._advance(progress.epoch + 1)
        self.pruner.average_replicas()

    def close_epoch(self, logs: dict[str, Any]) -> None:
        """Adds our figures to an epoch's logs, records them, and moves to the next epoch."""
        progress, pruner = self.progress, self.pruner
        penalty = Penalty(pruner.graph).value() if self._was_penalized() else 0.0
        logs.update(
            flops_ratio=pruner.flops_ratio,
            params=pruner.cost.params,
            batch_size=self.batch_size,
            lasso_penalty=self._coefficient() * penalty,
        )
        self.recorder.log["coefficient"] = progress.coefficient
        scale = self.policy.learning_rate_scale(self.batch_size)
        self.recorder.close_epoch(
            progress.epoch, logs, pruner.graph, self._cost_entry(self.batch_size), scale
        )
        progress.next_epoch()

    def _was_penalized(self) -> bool:
        return bool(self.progress.coefficient) and self.timeline.is_penalized(self.progress.epoch)

    def _cost_entry(self, batch_size: int) -> dict[str, Any]:
        cost = self.pruner.cost
        return {
            "flops": cost.flops,
            "params": cost.params,
            "gradient_bytes": cost.gradient_bytes,
            "batch_norm_bytes": cost.batch_norm_bytes,
            "memory_bytes": self.policy.memory(cost, batch_size),
            "batch_size": batch_size,
        }

    def get_state(self) -> dict[str, Any]:
        return {
            "progress": asdict(self.progress),
            "plans": self.pruner.plans,
            "halted": self.pruner.halted,
            "descent": self.pruner.descent.get_state(),
            "policy": self.policy.get_state(),
            "recorder": self.recorder.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes a fresh engine, on the dense model, to a stored point. Weights are not in it."""
        self.progress = Progress(**state["progress"])
        self.pruner.replay(state["plans"])
        self.model.test_function = evaluation_function(self.model)
        self.pruner.halted = state["halted"]
        self.pruner.descent.set_state(state["descent"], self.pruner.graph)
        self.policy.set_state(state["policy"])
        self.recorder.set_state(state["recorder"])

    def finish(self) -> None:
        """Ends the run. One that was stopped early still loses what has reached zero."""
        self._step = self._last_batch = None
        timeline, pruner = self.timeline, self.pruner
        unfinished = self.progress.position < (timeline.single_rebuild or timeline.end)
        if unfinished and self.settings.prunes and not pruner.halted:
            self.rebuild(pruner.removable())
        self.model.test_function = None
