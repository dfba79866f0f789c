"""One `fit`, step by step. The callback and the driver both go through it."""

import gc
import math
import time
from dataclasses import asdict
from typing import Any

from keras_prunetrain.batches.feed import Feed
from keras_prunetrain.batches.parts import is_regroupable
from keras_prunetrain.batches.size import BatchSize
from keras_prunetrain.distribution import gather, worker_count
from keras_prunetrain.internals.distribute import separate_keys
from keras_prunetrain.internals.hollowing import is_hollow
from keras_prunetrain.schedule.progress import Progress
from keras_prunetrain.schedule.pruner import Pruner
from keras_prunetrain.schedule.timeline import Timeline
from keras_prunetrain.settings import Settings
from keras_prunetrain.sparsity.penalty import Calibration, Penalty
from keras_prunetrain.sparsity.plan import Plan
from keras_prunetrain.step.evaluation import Evaluation
from keras_prunetrain.step.train_step import Knobs, TrainStep
from keras_prunetrain.surgery.witness import Mismatch, protect
from keras_prunetrain.training.course import Course
from keras_prunetrain.training.rebuilding import shrink
from keras_prunetrain.training.run import Run
from keras_prunetrain.training.stepper import Stepper
from keras_prunetrain.training.watch import Watch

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
        course: What this `fit` will do.
        run: What earlier calls of `fit` left. It is continued if it is this model's.
        feed: A feed that has been peeked at.

    Attributes:
        feed: Where the training batches come from.
        stop_requested: Set it, and `stop_agreed` becomes true on all workers after the same step.
    """

    def __init__(
        self,
        model: Any,
        settings: Settings,
        course: Course,
        run: Run | None = None,
        feed: Feed | None = None,
    ) -> None:
        self.model, self.settings, self.course = model, settings, course
        separate_keys(model.distribute_strategy)
        self._watch = Watch(model, course, settings.exclude)
        self.architecture = self._watch.architecture
        self.architecture.in_budget = None
        run = run if run is not None and run.architecture is self.architecture else None
        epochs, steps = course.epochs, course.steps
        graph = self._watch.analyze()
        self.run = run or Run(self.architecture, graph, settings)
        timeline = Timeline.plan(
            settings,
            epochs,
            self.run.epochs_done,
            steps is not None,
            course.may_stop_early,
        )
        is_trained = self.run.began_trained or self.run.epochs_done + settings.dense_epochs > 0
        self.pruner = Pruner(graph, settings, timeline, self.run.dense, is_trained)
        self.size = BatchSize(
            settings, model, course.batch_size, self.run.dense, course.from_source
        )
        self.run.log_change(self.pruner.cost, None)
        self.run.recorder.open_fit(epochs.start, self._cost_entry())
        if steps is None and (stage := self.pruner.descent.stage) and stage.start == epochs.start:
            steps = ASSUMED_STEPS
        examples = None if steps is None else steps * course.batch_size
        self.progress = Progress(epochs.start, examples, epochs.start)
        self.stop_requested = self.stop_agreed = self._is_over = False
        self.feed = feed or Feed(model.distribute_strategy)
        self._stepper = Stepper(model, self.feed, self.size)
        self._evaluation: Evaluation | None = None
        self._traced_for: Any = None
        self._until: float | None = None

    def train(self) -> Any:
        """Keras's `train_function`, on the call that `feed` has been started for."""
        stepper, size = self._stepper, self.size
        self._follow_model()
        while True:
            if self._until is None:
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
        if worker_count(self.model.distribute_strategy) == 1:
            self.stop_agreed = self.stop_requested
        if self.feed.cursor.ended and not self.feed.taken:
            raise StopIteration
        return stepper.logs

    def validate(self, iterator: Any) -> Any:
        """Keras's `test_function`."""
        self._follow_model()
        if self._evaluation is None or self._evaluation.graph is not self.pruner.graph:
            self._evaluation = Evaluation(self.pruner.graph)
        return self._evaluation(iterator)

    @property
    def is_cut(self) -> bool:
        """Whether the network has its final size, but for channels that may die later."""
        return not self.pruner.awaits_cut(self.progress.position)

    @property
    def was_cut(self) -> bool:
        """Whether it has had that size for all of this epoch."""
        return self.is_cut and self.progress.last_uncut != self.progress.epoch

    def _prepare(self) -> None:
        """Sets the step up to run on its own until the next decision."""
        model, pruner, progress, size = self.model, self.pruner, self.progress, self.size
        graph, descent, position = pruner.graph, pruner.descent, progress.position
        if not self.is_cut:
            progress.last_uncut = progress.epoch
        elif self.architecture.in_budget is None:
            self.architecture.in_budget = self.architecture.record
        penalized = pruner.is_penalized(position)
        base = size.base if size.may_grow else None
        key = graph, penalized, descent.scorer, base, self._watch.setup
        if key != self._traced_for:
            layers = [call.operation for call in graph.calls if self.settings.fast_step]
            layers = [layer for layer in layers if not is_hollow(layer)]
            penalty, traced = Penalty(graph) if penalized else None, graph.flat.traced_layers
            self._stepper.use(
                TrainStep(model, penalty, descent.scorer, descent.fader, traced, layers, base)
            )
            self._traced_for = key
        first = self.run.coefficient is None
        self._calibration = Calibration(graph, self.settings.penalty_ratio) if first else None
        end = descent.fades_until
        knobs = Knobs(
            coefficient=self._coefficient(),
            batch_size=size.current,
            rate_scale=size.rate_scale,
            scores=descent.is_watching(position),
            fades=end is not None,
            fade_end=(fade_end := min(progress.examples_at(end or 0), 1e18)),
            fade_rate=descent.left_to_fade(position) / max(fade_end - progress.examples, 1),
        )
        self._stepper.set(knobs, progress)
        # A little early, as rounding must not make it late; an epoch's end is a decision anyway.
        event = pruner.next_event(position)
        self._until = progress.examples_at(event) - 1e-6 if event < progress.epoch + 1 else math.inf
        if worker_count(model.distribute_strategy) > 1:
            self._until = min(self._until, progress.examples + STOP_POLL_STEPS * size.current)

    def _coefficient(self) -> float:
        return (self.run.coefficient or 0.0) * self.pruner.penalty_scale

    def _read(self) -> None:
        """Brings the host up to the device. The next step needs `_prepare` again."""
        if self._until is not None:
            before, self._until = self.progress.examples, None
            self._stepper.read(self.progress)
            times, self._stepper.times = self._stepper.times, []
            self.run.recorder.stepped(times, self.progress.examples - before, self.pruner.cost)

    def _decide(self, position: float | None) -> None:
        progress = self.progress
        self._read()
        self.stop_agreed = bool(gather(self.model.distribute_strategy, self.stop_requested).any())
        before, progress.position = progress.position, position or progress.reached()
        if progress.position > before:
            examples = progress.epoch_examples or 0
            self._rebuild(self.pruner.advance(before, progress.position, examples))

    def _rebuild(self, plan: Plan) -> None:
        """Applies `plan` and traces the new step, or leaves the model as it was and says so."""
        if not plan:
            return
        pruner, progress, batch = self.pruner, self.progress, self.feed.last
        epochs_left = 0 if self._is_over else self.course.epochs.stop - progress.position
        more = epochs_left > 0 and not self.model.stop_training and batch is not None
        started, old = time.perf_counter(), pruner.graph
        self.size.memory.measure(pruner.cost, self.size.current)
        self._evaluation = None
        if pruner.cost == pruner.dense:  # Without a budget, the first rebuild is the cut.
            progress.last_uncut, self.architecture.in_budget = progress.epoch, None
        try:
            with self.architecture.changing():
                shrink(self.architecture, pruner, plan, batch)
                pruner.attach(self._watch.analyze())
                if more and batch and progress.epoch_examples and is_regroupable(batch[0].data):
                    self.size.grow(pruner.cost, epochs_left * progress.epoch_examples)
                self._prepare()
                if more:
                    self._stepper.trace()
        except Exception as error:
            if worker_count(self.model.distribute_strategy) > 1 and not isinstance(error, Mismatch):
                raise  # The other workers may have succeeded, and can't train with this one.
            goes_on = isinstance(error, Mismatch) and protect(error)
            pruner.start_over(self._watch.analyze(), progress.position)
            self.size.fit_to(pruner.cost)
            if not goes_on:
                pruner.halt(f"a rebuild failed with {type(error).__name__}: {error}")
        self._until = None
        del old
        gc.collect()  # Traced graphs are full of cycles, and hold the old variables.
        self.run.log_change(pruner.cost, progress.position, time.perf_counter() - started)

    def _follow_model(self, thoroughly: bool = False) -> None:
        """Catches up with what other callbacks did: restoring weights, freezing, compiling."""
        watch, pruner = self._watch, self.pruner
        new_setup = thoroughly and watch.has_new_setup
        if not (watch.take_restores() or new_setup or watch.has_new_storage):
            return
        self._read()
        position = self.progress.catch_up()
        new_network = new_setup or watch.has_new_widths
        if new_network or watch.has_new_storage:
            state = pruner.get_state()
            if new_setup:
                watch.build()
            graph = watch.analyze()
            pruner.start_over(graph, position) if new_network else pruner.set_state(state, graph)
            self.size.fit_to(pruner.cost)
            self.run.log_change(pruner.cost, position)
        if (fader := pruner.descent.fader) is not None and not fader.holds():
            pruner.start_over(pruner.graph, position)

    def open_epoch(self) -> None:
        """Call it before an epoch's first step, once every callback has had its turn."""
        self._follow_model(thoroughly=True)

    def finish_epoch(self) -> None:
        """Does what is due at the end of an epoch's training, before its validation."""
        progress = self.progress
        self._follow_model()
        self._read()
        # A cut that the data ended before would never be trained.
        ended_early = self.course.steps is None and progress.epoch == self.course.epochs[-1]
        if self.model.stop_training or (ended_early and self.pruner.descent.stage is not None):
            progress.catch_up()
        else:
            progress.epoch_examples = progress.examples or progress.epoch_examples
            self._decide(progress.epoch + 1)
        self.pruner.average_replicas()

    def close_epoch(self, logs: dict[str, Any]) -> None:
        """Adds our figures to an epoch's logs, records them, and moves to the next epoch."""
        self._follow_model()
        epoch, pruner, recorder = self.progress.epoch, self.pruner, self.run.recorder
        penalized = self.run.coefficient and pruner.timeline.is_penalized(epoch)
        logs.update(
            flops_ratio=pruner.flops_ratio,
            params=pruner.cost.params,
            batch_size=self.size.current,
            lasso_penalty=self._coefficient() * (Penalty(pruner.graph).value() if penalized else 0),
        )
        if (share := recorder.log.get("earlier_flops_ratio")) is not None:
            logs["original_flops_ratio"] = share * pruner.flops_ratio
        recorder.log["coefficient"] = self.run.coefficient
        recorder.close_epoch(epoch, logs, pruner.graph, self._cost_entry(), self.size.rate_scale)
        self.progress.next_epoch()
        self.size.next_epoch()

    def _cost_entry(self) -> dict[str, Any]:
        cost = self.pruner.cost
        return {
            "flops": cost.flops,
            "params": cost.params,
            "gradient_bytes": cost.gradient_bytes,
            "batch_norm_bytes": cost.batch_norm_bytes,
            "memory_bytes": self.size.memory.estimate(cost, self.size.current),
            "batch_size": self.size.current,
        }

    def finish(self) -> None:
        """Ends the `fit`. One that was stopped early still loses what has reached zero."""
        self._follow_model()
        pruner, timeline = self.pruner, self.pruner.timeline
        self._is_over = True
        unfinished = self.progress.position < (timeline.single_rebuild or timeline.end)
        if unfinished and self.settings.prunes and not pruner.halted:
            self._rebuild(pruner.removable())

    def settle(self) -> None:
        """Makes the model and `get_state` fit to be stored. All workers must call it."""
        self._follow_model()
        self._read()
        self.progress.catch_up()
        self.pruner.average_replicas()

    def get_state(self) -> dict[str, Any]:
        return {
            "progress": asdict(self.progress),
            "batch_size": self.size.get_state(),
            **self.pruner.get_state(),
            **self.run.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes a fresh engine to a stored point, once the model has that architecture."""
        self.progress = Progress(**state["progress"])
        self.size.set_state(state["batch_size"])
        self.pruner.set_state(state, self._watch.analyze())
        self.run.set_state(state)
