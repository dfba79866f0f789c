"""Running the training steps from one decision to the next."""

import time
from dataclasses import replace
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.step import Step, StepInputs
from keras_prunetrain.backends.stepper import BaseStepper
from keras_prunetrain.backends.tensorflow.batches.feed import Feed
from keras_prunetrain.backends.tensorflow.distribution import worker_count
from keras_prunetrain.backends.tensorflow.fallbacks import FallbackWarnings
from keras_prunetrain.backends.tensorflow.private.distribute import separate_keys
from keras_prunetrain.backends.tensorflow.runner import Runner, StepResult
from keras_prunetrain.backends.tensorflow.train_step import StepTotals, TrainStep, on_device
from keras_prunetrain.internals.optimizers import counters_of, optimizers_of
from keras_prunetrain.policy.batch_size import BatchSize
from keras_prunetrain.policy.progress import Progress


def loop_functions(model: Any, train: Any = None, test: Any = None) -> dict[str, Any]:
    """The attributes with which Keras's loop calls `train` or `test`, on its iterator."""
    return {"train_function": train} if train else {"test_function": test}


class Stepper(BaseStepper):
    """Has the traced step and its totals on the device, which only `read` waits for."""

    def __init__(self, model: Any, feed: Feed, size: BatchSize) -> None:
        super().__init__(model, size)
        separate_keys(model.distribute_strategy)
        self._feed, self._is_alone = feed, worker_count(model.distribute_strategy) == 1
        self._fallbacks = FallbackWarnings("training")

    def _use(self, step: Step) -> None:
        replicas = self._model.distribute_strategy.num_replicas_in_sync
        step = TrainStep(**vars(step), replica_size=self._size.base // replicas)
        stock = replace(step, fast_layers=[]).__call__ if step.fast_layers else None
        self._runner = Runner(self._model, self._feed, step.__call__, stock)

    def _load(self, inputs: StepInputs, progress: Progress) -> None:
        scores = self._scores.values if self._scores else ()
        totals = progress.examples, progress.schedule_lag, scores
        self._totals = StepTotals(*(tf.constant(total, "float64") for total in totals))
        self._inputs = on_device(inputs)

    def read(self, progress: Progress) -> None:
        progress.examples, progress.schedule_lag = map(int, self._totals[:2])
        self.expected = progress.examples
        if self._scores is not None:
            self._scores.values = self._totals.scores.numpy()

    def trace(self) -> None:
        if self._feed.last is not None:
            self._runner.traced(self._feed.last, self._inputs, self._totals)

    def run(self, until: float, singly: bool) -> bool:
        runner, size, started = self._runner, self._size, time.perf_counter()
        self._feed.regroup(size.current, size.current != size.incoming)
        # A size that hasn't worked yet gets a batch on its own. Failing may move these counters.
        unproven = [] if size.is_proven else optimizers_of(self._model)
        counters = [(v, v.numpy()) for optimizer in unproven for v in counters_of(optimizer)]
        may_fail = self._is_alone and size.current > size.base
        try:
            result = runner.run(
                self._inputs, self._totals, until, singly or not size.is_proven, may_fail
            )
        except Exception as error:
            self._keep(self._retreat(error), started)
            for variable, value in counters:
                variable.assign(value)
            self.expected = float(self._totals.examples)
            return True
        self._fallbacks.report(runner)
        if result is None:
            return False
        self._keep(result, started)
        if runner.single is None:
            self.expected = float(result.totals.examples)
        else:
            count = self._feed.last_size if self._is_alone else size.current
            self.expected += count
            size.is_proven |= size.current == size.base or count >= size.current
        return True

    def _keep(self, result: StepResult, started: float) -> None:
        self._totals, self.logs = result.totals, result.logs or self.logs
        if result.steps:
            self.times.append((time.perf_counter() - started, result.steps))

    def _retreat(self, error: Exception) -> StepResult:
        """Goes back to the batch size before, if that can help, or raises `error`."""
        size, failed = self._size, self._size.current
        is_full = isinstance(error, tf.errors.ResourceExhaustedError)
        is_new = self._runner.single is not None and not size.is_proven
        if not ((is_full or is_new) and self._is_alone and size.retreat()):
            raise error
        if (done := self._runner.take_back(self._totals, size.current)) is None:
            raise error
        self._warn_of_retreat(error, is_full, failed)
        return done
