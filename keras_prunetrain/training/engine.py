"""One `fit`, step by step. The callback and the driver both go through it."""

import gc
import math
import time
from dataclasses import asdict
from typing import Any, cast

from keras_prunetrain.backends import (
    Calibration,
    Evaluation,
    Feed,
    Mismatch,
    Penalty,
    Stepper,
    gather,
    gpus,
    mean_over_replicas,
    silence,
    take_peak_memory,
    worker_count,
    workspace,
)
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.internals.garbage import collector_paused
from keras_prunetrain.internals.optimizers import accumulators, optimizers_of
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.moves.base import RebuildFailed, Scene
from keras_prunetrain.policy.batch_size import BatchSize
from keras_prunetrain.policy.budget import Budget
from keras_prunetrain.policy.constants import REBUILD_WORK_ON_CPU, REBUILD_WORK_ON_GPU
from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.policy.progress import Progress
from keras_prunetrain.settings import Settings
from keras_prunetrain.training.model_monitor import ModelMonitor
from keras_prunetrain.training.move_list import MoveList
from keras_prunetrain.training.rebuilding import shrink
from keras_prunetrain.training.run import Run

# The length taken for an only epoch of unknown length.
ASSUMED_STEPS = 256
# The callback first counts this many: an epoch that is shorter would end too soon after its cut.
COUNTED_STEPS = 48
# Workers ask each other this often whether one of them was told to stop.
STOP_POLL_STEPS = 16


class Engine:
    """Runs the steps, and between them moves the budget, rebuilds and grows the batch.

    Args:
        model: The compiled model.
        settings: The run's settings.
        spec: What this `fit` will do.
        run: What earlier calls of `fit` left. It is continued if it is this model's.
        feed: A feed that has read ahead.
        runtime: Where sizes and latencies are measured, if not in Keras's backend.

    Attributes:
        moves: What is done to the model besides cutting it.
        feed: Where the training batches come from.
        stop_requested: Set it, and `stop_agreed` becomes true on all workers after the same step.
    """

    def __init__(
        self,
        model: Any,
        settings: Settings,
        spec: FitSpec,
        run: Run | None = None,
        feed: Feed | None = None,
        runtime: Runtime | None = None,
    ) -> None:
        self.model, self.settings, self.spec = model, settings, spec
        self._monitor = ModelMonitor(model, spec, settings.exclude)
        self.architecture = self._monitor.architecture
        self.architecture.in_budget = None
        run = run if run is not None and run.architecture is self.architecture else None
        epochs, steps = spec.epochs, spec.steps
        graph = self._monitor.analyze()
        self.run = run or Run(self.architecture, graph, settings, runtime or Runtime())
        self.run.check_calibration()
        self.policy = self.run.policy_for(graph, spec)
        self.moves = MoveList(self._scene() if settings.has_budget else None)
        take_peak_memory(strategy_of(model))
        self.size = BatchSize(
            settings, model, spec.batch_size, self.run.dense, spec.from_source, self._workspace
        )
        self.run.log_change(self.policy.cost, None)
        self.run.recorder.open_fit(epochs.start, self._cost_entry())
        descends = self.policy.stage or settings.max_drop is not None
        if steps is None and descends and self.policy.timeline.begin == epochs.start:
            steps = ASSUMED_STEPS
        examples = None if steps is None else steps * spec.batch_size
        self.progress = Progress(epochs.start, examples, epochs.start)
        self.stop_requested = self.stop_agreed = self._is_over = False
        self.feed = feed or Feed(strategy_of(model))
        self._stepper = Stepper(model, self.feed, self.size)
        self._evaluation: Evaluation | None = None
        self._until: float | None = None
        self._is_new = True

    def _workspace(self, batch_size: int) -> float:
        return workspace(self.policy.graph, batch_size) if self.settings.fast_step else 0.0

    def _scene(self) -> Scene:
        run = self.run
        return Scene(
            self.architecture,
            self.settings,
            self.spec,
            cast(Budget, self.policy),
            run.recorder,
            run.began_trained,
            run.gauges,
            analyze=self._monitor.analyze,
            replan=self._replan,
            follow=self._follow_model,
            settle=self._average_replicas,
            judge=lambda: self._judge(None),
            choose=lambda plan: self.moves.at_choice(plan),
            cut=self._cut,
        )

    def _judge(self, feed: Feed | None) -> Judge:
        return Judge(self.architecture, self.policy.graph, feed, self.spec, self.settings.fast_step)

    def _cut(self, plan: Plan) -> None:
        policy = cast(Budget, self.policy)
        policy.end_stage_with(plan)
        if self.feed.last_data is None:
            self.feed.peek()
        if policy.timeline.single_rebuild is None and not self._rebuild(policy.removable()):
            raise RebuildFailed

    def train(self) -> Any:
        """Keras's `train_function`, on the call that `feed` has been started for."""
        stepper, size = self._stepper, self.size
        self._follow_model()
        while True:
            if self._until is None:
                self.moves.before_steps(self.progress.position)
                self._prepare()
            assert self._until is not None
            calibration, before = self._calibration, size.current
            if not stepper.run(self._until, singly=calibration is not None):
                break
            if calibration is not None and size.current == before:
                self.run.coefficient = calibration.coefficient(stepper.logs)
            if calibration or size.current != before or stepper.expected >= self._until:
                self._decide(None)
        self.progress.batches += self.feed.taken
        if worker_count(strategy_of(self.model)) == 1:
            self.stop_agreed = self.stop_requested
        if self.feed.has_ended and not self.feed.taken:
            raise StopIteration
        return stepper.logs

    def validate(self, iterator: Any) -> Any:
        """Keras's `test_function`."""
        self._follow_model()
        if self._evaluation is None or self._evaluation.graph is not self.policy.graph:
            self._evaluation = Evaluation(self.policy.graph)
        return self._evaluation(iterator)

    @property
    def is_cut(self) -> bool:
        """Whether the network has its final size, but for channels that may die later."""
        return not self.policy.awaits_cut(self.progress.position)

    @property
    def was_cut(self) -> bool:
        """Whether it has had that size for all of this epoch."""
        return self.is_cut and self.progress.last_uncut != self.progress.epoch

    def _prepare(self) -> None:
        """Sets the step up to run on its own until the next decision."""
        policy, progress, position = self.policy, self.progress, self.progress.position
        if not self.is_cut:
            progress.last_uncut = progress.epoch
        elif self.architecture.in_budget is None:
            self.architecture.in_budget = self.architecture.record
        changes = self.moves.frozen(), self.moves.overrides()
        self._stepper.prepare(policy, progress, self._coefficient(), self._monitor.setup, *changes)
        self._calibration = None
        if self.run.coefficient is None:
            self._calibration = Calibration(policy.graph, self.settings.penalty_ratio)
        # A little early, as rounding must not make it late; an epoch's end is a decision anyway.
        event = policy.next_event(position)
        self._until = progress.examples_at(event) - 1e-6 if event < progress.epoch + 1 else math.inf
        if worker_count(strategy_of(self.model)) > 1:
            self._until = min(self._until, progress.examples + STOP_POLL_STEPS * self.size.current)

    def _coefficient(self) -> float:
        return (self.run.coefficient or 0.0) * self.policy.penalty_scale

    def _read(self) -> None:
        """Brings the host up to the device. The next step needs `_prepare` again."""
        if self._until is not None:
            before, self._until = self.progress.examples, None
            self._stepper.read(self.progress)
            times, self._stepper.times = self._stepper.times, []
            self.run.recorder.stepped(times, self.progress.examples - before, self.policy.cost)

    def _decide(self, position: float | None) -> None:
        progress = self.progress
        self._read()
        self.stop_agreed = bool(gather(strategy_of(self.model), self.stop_requested).any())
        before, progress.position = progress.position, position or progress.reached()
        if progress.position > before:
            self._advance(before, progress.position)

    def _advance(self, before: float, after: float) -> None:
        policy = self.policy
        if (stage_ended := self._pass_stages(after)) and policy.switches is not None:
            silence(policy.switches, policy.silenced)
        if policy.is_due(before, after, stage_ended):
            self._average_replicas()
            plan, price = policy.removable(), REBUILD_WORK_ON_GPU if gpus() else REBUILD_WORK_ON_CPU
            if policy.repays(plan, after, self.progress.epoch_examples or 0, price):
                self._rebuild(plan)
        self.moves.at_decision(after)

    def _pass_stages(self, position: float) -> bool:
        """Makes the choices that are due. Returns whether a stage ended."""
        policy, has_ended = self.policy, False
        # A stage that has only just begun has no scores to choose by.
        while (stage := policy.stage) is not None and (not has_ended or position >= stage.end):
            if (plan := policy.proposal(position)) is not None:
                policy.fading = self.moves.at_choice(plan)
            if not policy.end_stage(position):
                break
            has_ended = True
        return has_ended

    def _average_replicas(self) -> None:
        model = self.model
        gradients = [v for optimizer in optimizers_of(model) for v in accumulators(optimizer)]
        drifting = [*model.non_trainable_weights, *gradients]
        for variable, mean in mean_over_replicas(strategy_of(model), drifting):
            variable.assign(mean)

    @collector_paused()
    def _rebuild(self, plan: Plan) -> bool:
        """Applies `plan` and traces the new step. Otherwise it says so, and returns false."""
        if not plan:
            return True
        policy, progress, data = self.policy, self.progress, self.feed.last_data
        epochs_left = 0 if self._is_over else self.spec.epochs.stop - progress.position
        more = epochs_left > 0 and not self.model.stop_training and data is not None
        started, old, is_done = time.perf_counter(), policy.graph, True
        peak = take_peak_memory(strategy_of(self.model))
        if self._stepper.logs:  # Before any step, the peak is that of the moves.
            self.size.memory.correct(policy.cost, self.size.current, peak)
        self._evaluation = None
        self.run.bench.clear()
        if policy.cost == policy.dense and (
            progress.examples or not self.moves.each
        ):  # Without a budget, the first rebuild is the cut.
            progress.last_uncut, self.architecture.in_budget = progress.epoch, None
        try:
            with self.architecture.changing():
                shrink(self.architecture, policy, plan, data)
                policy.attach(self._monitor.analyze())
                if more:
                    self._grow()
                self._prepare()
                if more:
                    self._stepper.trace()
        except Exception as error:
            if worker_count(strategy_of(self.model)) > 1 and not isinstance(error, Mismatch):
                raise  # The other workers may have succeeded, and can't train with this one.
            is_done, goes_on = False, isinstance(error, Mismatch) and error.exclude_layer()
            policy.start_over(self._monitor.analyze(), progress.position)
            self.size.fit_to(policy.cost)
            if not goes_on:
                policy.halt(f"a rebuild failed with {type(error).__name__}: {error}")
        self._until = None
        del old
        gc.collect()  # Traced graphs are full of cycles, and hold the old variables.
        self.run.log_change(policy.cost, progress.position, time.perf_counter() - started)
        return is_done

    def _grow(self) -> None:
        progress = self.progress
        examples = (self.spec.epochs.stop - progress.position) * (progress.epoch_examples or 0)
        if examples > 0 and self.feed.is_regroupable:
            self.size.grow(self.policy.cost, examples)

    def _follow_model(self, thoroughly: bool = False) -> None:
        """Catches up with what other callbacks did: restoring weights, freezing, compiling."""
        monitor, policy = self._monitor, self.policy
        new_setup = thoroughly and monitor.has_new_setup
        if not (monitor.take_restores() or new_setup or monitor.has_new_storage):
            return
        self._read()
        position = self.progress.catch_up()
        new_network = new_setup or monitor.has_new_widths
        if new_network or monitor.has_new_storage:
            state = policy.get_state()
            if new_setup:
                monitor.build()
                self.run.check_calibration()
            graph = monitor.analyze()
            policy.start_over(graph, position) if new_network else policy.set_state(state, graph)
            self.size.fit_to(policy.cost)
            self.run.log_change(policy.cost, position)
        if policy.switches is not None and not policy.switches.are_off(policy.silenced):
            policy.start_over(policy.graph, position)

    def open_epoch(self) -> None:
        """Call it before an epoch's first step, once every callback has had its turn."""
        self._follow_model(thoroughly=True)
        is_new, self._is_new = self._is_new, False
        if not (is_new and self.moves.each):
            return
        self.moves.at_start(self._judge(self.feed))
        self.moves.at_decision(self.progress.position)

    def _replan(self, seconds: float, line: str | None) -> None:
        position = self.progress.position
        self.policy.start_over(self._monitor.analyze(), position)
        self.moves.at_replan()
        self.run.log_change(self.policy.cost, position, seconds, line)

    def finish_epoch(self) -> None:
        """Does what is due at the end of an epoch's training, before its validation."""
        progress = self.progress
        self._follow_model()
        self._read()
        # A cut that the data ended before would never be trained.
        ended_early = self.spec.steps is None and progress.epoch == self.spec.epochs[-1]
        if self.model.stop_training or (ended_early and self.policy.stage is not None):
            progress.catch_up()
        else:
            was_unknown = progress.epoch_examples is None
            progress.epoch_examples = progress.examples or progress.epoch_examples
            self._decide(progress.epoch + 1)
            # A cut at the start couldn't tell how long the run is.
            if was_unknown and self.policy.cuts and self.policy.stage is None:
                self._grow()
        self._average_replicas()

    def close_epoch(self, logs: dict[str, Any]) -> None:
        """Adds our figures to an epoch's logs, records them, and moves to the next epoch."""
        self._follow_model()
        epoch, policy, recorder = self.progress.epoch, self.policy, self.run.recorder
        penalized = self.run.coefficient and policy.timeline.is_penalized(epoch)
        logs.update(
            flops_ratio=policy.flops_ratio,
            params=policy.cost.params,
            batch_size=self.size.current,
            lasso_penalty=self._coefficient() * (Penalty(policy.graph).value() if penalized else 0),
        )
        if (share := recorder.log.get("earlier_flops_ratio")) is not None:
            logs["original_flops_ratio"] = share * policy.flops_ratio
        recorder.log["coefficient"] = self.run.coefficient
        recorder.close_epoch(epoch, logs, policy.graph, self._cost_entry(), self.size.rate_scale)
        self.progress.next_epoch()
        self.size.next_epoch()

    def _cost_entry(self) -> dict[str, Any]:
        cost = self.policy.cost
        return {
            "flops": cost.flops,
            "params": cost.params,
            "weight_bytes": cost.weight_bytes,
            "gradient_bytes": cost.gradient_bytes,
            "batch_norm_bytes": cost.batch_norm_bytes,
            "memory_bytes": self.size.memory.estimate(cost, self.size.current),
            "batch_size": self.size.current,
        }

    def finish(self) -> None:
        """Ends the `fit`. One that was stopped early still loses what has reached zero."""
        self._follow_model()
        policy, timeline = self.policy, self.policy.timeline
        self._is_over = True
        unfinished = self.progress.position < (timeline.single_rebuild or timeline.end)
        if unfinished and policy.is_active:
            self._average_replicas()
            self._rebuild(policy.removable())

    def conclude(self) -> str | None:
        """Call it once every callback has ended. Returns what the run fell short of."""
        self._follow_model()
        message = self.moves.at_end() or self.policy.shortfall(self.progress.position)
        self.run.bench.clear()
        return message

    def settle(self) -> None:
        """Makes the model and `get_state` fit to be stored. All workers must call it."""
        self._follow_model()
        self._read()
        self.progress.catch_up()
        self._average_replicas()

    def get_state(self) -> dict[str, Any]:
        return {
            "progress": asdict(self.progress),
            "batch_size": self.size.get_state(),
            "moves": self.moves.get_state(),
            **self.policy.get_state(),
            **self.run.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes a fresh engine to a stored point, once the model has that architecture."""
        self.progress, self._is_new = Progress(**state["progress"]), False
        self.size.set_state(state["batch_size"])
        self.moves.set_state(state["moves"])
        self.policy.set_state(state, self._monitor.analyze())
        self.run.set_state(state)
