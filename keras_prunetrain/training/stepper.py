"""Running the steps from one decision to the next."""

import time
import warnings
from dataclasses import replace
from typing import Any

import tensorflow as tf

from keras_prunetrain.batches.feed import Feed
from keras_prunetrain.batches.parts import Batch, batch_size_of
from keras_prunetrain.batches.size import BatchSize
from keras_prunetrain.distribution import worker_count
from keras_prunetrain.internals.optimizers import counters_of, optimizers_of
from keras_prunetrain.schedule.progress import Progress
from keras_prunetrain.step.runner import Lap, Runner
from keras_prunetrain.step.train_step import Knobs, Tally, TrainStep


class Stepper:
    """Has the traced step and its state on the device, which only `read` waits for.

    Attributes:
        logs: Those of the last step.
        expected: The examples so far in this epoch, as far as the host knows without asking.
        times: For each call since the list was emptied: its seconds, and its steps.
    """

    def __init__(self, model: Any, feed: Feed, size: BatchSize) -> None:
        self._model, self._feed, self._size = model, feed, size
        self._is_alone = worker_count(model.distribute_strategy) == 1
        self.logs: Any = {}
        self.times: list[tuple[float, int]] = []
        self._nothing = tf.zeros(0, "float64")

    def use(self, step: TrainStep) -> None:
        self._step, self._runner = step, Runner(self._model, step.__call__)

    def set(self, knobs: Knobs, progress: Progress) -> None:
        self._knobs, self.expected = knobs.on_device(), float(progress.examples)
        counts = progress.examples, progress.schedule_lag
        self._counts = [tf.constant(count, "float64") for count in counts]

    def read(self, progress: Progress) -> None:
        progress.examples, progress.schedule_lag = map(int, self._counts)
        self.expected = progress.examples

    def trace(self) -> None:
        """Traces the step now, for batches like the last."""
        if self._feed.last is not None:
            self._trace(self._feed.last)

    def _trace(self, batch: Batch) -> None:
        """With Keras's own kernels, if the step can't be traced with the faster ones."""
        arguments = batch, self._feed.intake.is_static, *self._arguments()
        try:
            self._runner.traced(*arguments)
        except Exception:  # If they weren't the cause, this trace raises it again.
            if not self._step.fast_layers:
                raise
            stock = replace(self._step, fast_layers=[])
            (runner := Runner(self._model, stock.__call__)).traced(*arguments)
            self._step, self._runner = stock, runner

    def run(self, until: float, singly: bool) -> bool:
        """Takes one step or more, up to `until` examples. Returns whether there was a batch."""
        feed, size, started = self._feed, self._size, time.perf_counter()
        feed.regroup(size.current, size.current != size.incoming)
        if feed.is_spent:
            return False
        # A size that hasn't worked yet gets a batch on its own, which can be put back.
        singly = singly or self._model.steps_per_execution == 1
        singly = singly or feed.is_waiting or not size.is_proven
        lap = batch = None
        # A step that fails may have moved these on already.
        unproven = [] if size.is_proven else optimizers_of(self._model)
        counters = [(v, v.numpy()) for optimizer in unproven for v in counters_of(optimizer)]
        try:
            may_fail = self._is_alone and size.current > size.base
            if not singly and (lap := self._runner.many(feed, *self._arguments(), until, may_fail)):
                self.expected = float(lap.tally.examples)
            elif (batch := feed.next()) is not None:
                self._trace(batch)
                lap = self._runner.one(batch, feed.intake.is_static, *self._arguments())
                self.expected += batch_size_of(batch) if self._is_alone else size.current
        except Exception as error:
            in_step = batch is not None and not size.is_proven
            if not (in_step or isinstance(error, tf.errors.ResourceExhaustedError)):
                raise
            if batch is None:
                if (failed := self._runner.failed_step(feed)) is None:
                    raise  # It was the reading that failed, and what it had read is lost.
                batch, tally, steps = failed
                self.expected = float(tally.examples)
                if steps:
                    self._keep(Lap(self.logs, tally, steps), time.perf_counter() - started)
            self._retreat(error)
            for variable, value in counters:
                variable.assign(value)
            feed.put_back(batch, size.current)
            return True
        if lap is None or not lap.steps:
            return False
        self._keep(lap, time.perf_counter() - started)
        if not size.is_proven and batch is not None:
            is_short = self._is_alone and batch_size_of(batch) < size.current
            size.is_proven = size.current == size.base or not is_short
        return True

    def _arguments(self) -> tuple[Any, Tally]:
        scorer, fader = self._step.scorer, self._step.fader
        examples, lag = self._counts
        tally = Tally(examples, lag, scorer.totals if scorer else self._nothing)
        return (self._knobs, fader.masks if fader else self._nothing), tally

    def _keep(self, lap: Lap, seconds: float) -> None:
        self.logs, (*self._counts, scores) = lap.logs, lap.tally
        if self._step.scorer is not None:
            self._step.scorer.totals = scores
        self.times.append((seconds, lap.steps))

    def _retreat(self, error: Exception) -> None:
        failed = self._size.current
        if not (self._is_alone and self._size.retreat()):
            raise error
        problem = f"The step failed with {type(error).__name__}"
        if isinstance(error, tf.errors.ResourceExhaustedError):
            problem = "Out of memory"
        warnings.warn(
            f"{problem} at batch size {failed}; going back to {self._size.current}.", stacklevel=2
        )
