"""Running the training steps from one decision to the next."""

import time
import warnings
from dataclasses import replace
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.batches.feed import Feed
from keras_prunetrain.backends.tensorflow.distribution import worker_count
from keras_prunetrain.backends.tensorflow.penalty import Penalty
from keras_prunetrain.backends.tensorflow.private.distribute import separate_keys
from keras_prunetrain.backends.tensorflow.runner import Runner, StepResult
from keras_prunetrain.backends.tensorflow.train_step import StepInputs, StepTotals, TrainStep
from keras_prunetrain.internals.optimizers import counters_of, optimizers_of
from keras_prunetrain.policy.base import Policy
from keras_prunetrain.policy.batch_size import BatchSize
from keras_prunetrain.policy.progress import Progress


class Stepper:
    """Has the traced step and its totals on the device, which only `read` waits for.

    Attributes:
        logs: Those of the last step.
        expected: The examples so far in this epoch, as far as the host knows without asking.
        times: For each call since the list was emptied: its seconds, and its steps.
    """

    def __init__(self, model: Any, feed: Feed, size: BatchSize, epoch_steps: int | None) -> None:
        separate_keys(model.distribute_strategy)
        self._model, self._feed, self._size, self._epoch_steps = model, feed, size, epoch_steps
        self._is_alone = worker_count(model.distribute_strategy) == 1
        self._traced_for: Any = None
        self.logs: Any = {}
        self.times: list[tuple[float, int]] = []

    def prepare(self, policy: Policy, progress: Progress, coefficient: float, setup: Any) -> None:
        """Sets the step up for what `policy` wants now. Another `setup` outdates the trace."""
        graph, size, position = policy.graph, self._size, progress.position
        self._scores = scores = policy.totals
        penalized = policy.is_penalized(position)
        switches, base = policy.switches, size.base if size.may_grow else None
        frozen = policy.front.variables if policy.front else []
        momenta = policy.momenta(self._epoch_steps)
        key = graph, penalized, switches, base, setup, len(frozen), len(momenta)
        if key != self._traced_for:
            layers = graph.layers if policy.settings.fast_step else []
            penalty, traced = Penalty(graph) if penalized else None, graph.flat.traced_layers
            step = TrainStep(self._model, penalty, switches, traced, layers, base, frozen, momenta)
            stock = replace(step, fast_layers=[]).__call__ if layers else None
            self._runner = Runner(self._model, self._feed, step.__call__, stock)
            self._traced_for = key
        stage, fading, end, left = policy.stage, policy.fading, 0.0, 0.0
        if stage is not None and fading is not None:
            end, left = stage.end, stage.left_to_fade(position)
        self._inputs = StepInputs(
            coefficient=coefficient,
            batch_size=size.current,
            rate_scale=size.rate_scale,
            scores=stage is not None and fading is None and position >= stage.start,
            fades=fading is not None or bool(policy.silenced),
            fade_end=(fade_end := min(progress.examples_at(end), 1e18)),
            fade_rate=left / max(fade_end - progress.examples, 1),
            masks=switches.masks(policy.silenced, fading or policy.silenced) if switches else (),
        ).on_device()
        totals = progress.examples, progress.schedule_lag, scores.values if scores else ()
        self._totals = StepTotals(*(tf.constant(total, "float64") for total in totals))
        self.expected = float(progress.examples)

    def read(self, progress: Progress) -> None:
        """Brings `progress`, and the policy's scores, up to the device."""
        progress.examples, progress.schedule_lag = map(int, self._totals[:2])
        self.expected = progress.examples
        if self._scores is not None:
            self._scores.values = self._totals.scores.numpy()

    def trace(self) -> None:
        """Traces the step now, for batches like the last."""
        if self._feed.last is not None:
            self._runner.traced(self._feed.last, self._inputs, self._totals)

    def run(self, until: float, singly: bool) -> bool:
        """Takes one step or more, up to `until` examples. Returns whether there was a batch."""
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
        problem = "Out of memory" if is_full else f"The step failed with {type(error).__name__}"
        warnings.warn(
            f"{problem} at batch size {failed}; going back to {size.current}.", stacklevel=2
        )
        return done
