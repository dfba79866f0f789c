"""Deciding when the model is rebuilt, and rebuilding it."""

import gc
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.distribution import average_replicas, worker_count
from keras_prunetrain.graph.cost import Cost, term_sizes, work
from keras_prunetrain.internals.optimizers import accumulators
from keras_prunetrain.reporting.recorder import Recorder
from keras_prunetrain.sparsity.budget import Budget
from keras_prunetrain.sparsity.dead import dead_plan
from keras_prunetrain.sparsity.plan import Plan, Prunable
from keras_prunetrain.surgery.adoption import adopting
from keras_prunetrain.training.descent import Descent
from keras_prunetrain.training.settings import Settings
from keras_prunetrain.training.timeline import Timeline

# What a rebuild costs for each layer, in `work`. Fixed figures rather than a clock, so that
# workers, and a run and its resumption, decide alike.
REBUILD_WORK_ON_CPU = 2e9
REBUILD_WORK_ON_GPU = 1e11
# Once the budget is met, more sparsity would only cost accuracy, most of all under Adam.
EASED_PENALTY = 0.05


class Pruner:
    """Owns the model's architecture during a run.

    Attributes:
        graph: The channel graph of the model as it is now.
        plans: The plans applied so far, in their stored form.
        halted: Why pruning stopped, if it did.
    """

    def __init__(
        self,
        model: Any,
        settings: Settings,
        timeline: Timeline,
        input_shapes: list[tuple[int, ...]] | None,
    ) -> None:
        self._model = model
        self._settings = settings
        self._timeline = timeline
        self._input_shapes = input_shapes
        self.graph = Prunable(model, settings.exclude, input_shapes)
        self.cost = self.dense = Cost.of(self.graph)
        self.plans: list[dict[str, Any]] = []
        self.halted: str | None = None
        self.target = self._reachable_target()
        stages = timeline.stages if self.target < 1 else ()
        self.descent = Descent(stages, self.dense.macs, self.target, settings.round_to)
        self.descent.attach(self.graph)

    @property
    def flops_ratio(self) -> float:
        return self.cost.macs / self.dense.macs if self.dense.macs else 1.0

    @property
    def penalty_scale(self) -> float:
        """The share of the calibrated coefficient that applies now."""
        return EASED_PENALTY if self._timeline.stages and self.descent.stage is None else 1.0

    def _reachable_target(self) -> float:
        target = self._settings.target_flops
        if target is None or not self.dense.macs:
            return 1.0
        floor = Budget(self.graph, self._settings.round_to).floor() / self.dense.macs
        if floor <= target:
            return target
        # Going all the way to the floor would leave every free layer at its minimum width.
        aim = floor + target * (1 - floor)
        warnings.warn(
            f"target_flops={target:g} can't be reached: the least for this model is {floor:.3f}, "
            f"so the run aims at {aim:.3f}, which applies the budget to the part that can go. "
            "`analyze(model)` shows what is protected and why; a lower `round_to` allows "
            "narrower layers.",
            stacklevel=2,
        )
        return aim

    def advance(self, before: float, after: float, epoch_examples: float) -> Plan:
        """Moves the budget on by a step. Returns what should be removed now, if anything."""
        if self.halted or not self._settings.prunes:
            return Plan()
        timeline, descent = self._timeline, self.descent
        stage_ended = descent.advance(before, after)
        due = timeline.check_is_due(before, after) and descent.stage is None
        if not (due or (stage_ended and timeline.single_rebuild is None)):
            return Plan()
        plan = self.removable()
        forced = self._settings.interval is not None or timeline.single_rebuild is not None
        if forced or after >= timeline.end or (stage_ended and descent.stage is None):
            return plan
        horizon = timeline.end if descent.stage is None else descent.stage.end
        return plan if self._repays(plan, (horizon - after) * epoch_examples) else Plan()

    def removable(self) -> Plan:
        """Whatever is dead or has faded."""
        self.average_replicas()
        if not all(np.isfinite(v.numpy()).all() for v in self._model.trainable_weights):
            self.halt("the model has NaN or infinite weights; lower the learning rate")
            return Plan()
        settings = self._settings
        return dead_plan(self.graph, settings.threshold, settings.round_to, self.descent.held)

    def _repays(self, plan: Plan, examples: float) -> bool:
        graph = self.graph
        left = term_sizes(graph, plan.keep(graph), plan.removed_calls(graph))
        saved = self.cost.work - left @ [work(term) for term in graph.terms]
        price = (
            REBUILD_WORK_ON_GPU if tf.config.list_logical_devices("GPU") else REBUILD_WORK_ON_CPU
        )
        replicas = self._model.distribute_strategy.num_replicas_in_sync
        return saved * examples / replicas > price * len(graph.calls) * replicas

    def average_replicas(self) -> None:
        model = self._model
        drifting = [*model.non_trainable_weights, *accumulators(model.optimizer)]
        average_replicas(model.distribute_strategy, drifting)

    def rebuild(
        self, plan: Plan, recorder: Recorder, position: float, then: Callable[[], None]
    ) -> bool:
        """Applies `plan` and calls `then`, or else leaves the model as it was and says so."""
        started, old, old_cost = time.perf_counter(), self.graph, self.cost
        try:
            with adopting(old, plan):
                self._analyze()
                self.descent.attach(self.graph)
                then()
        except Exception as error:
            if worker_count(self._model.distribute_strategy) > 1:
                raise  # The other workers may have succeeded, and can't train with this one.
            self.graph, self.cost = old, old_cost
            self.descent.attach(old)
            self.halt(f"a rebuild failed with {type(error).__name__}: {error}")
            return False
        self.plans.append(plan.to_json(old))
        recorder.narrow(old, plan)
        removed = sorted(plan.removed_calls(old), key=lambda call: call.index)
        names = [call.name for call in removed if call.weights]
        del old, removed
        gc.collect()  # Traced graphs are full of cycles, and hold the old variables.
        recorder.rebuilt(position, time.perf_counter() - started, self.cost, names)
        return True

    def replay(self, plans: list[dict[str, Any]]) -> None:
        """Gives the dense model the architecture that stored plans led to."""
        for stored in plans:
            with adopting(self.graph, Plan.from_json(self.graph, stored)):
                self._analyze()
        self.plans = list(plans)

    def _analyze(self) -> None:
        self.graph = Prunable(self._model, self._settings.exclude, self._input_shapes)
        self.cost = Cost.of(self.graph)

    def halt(self, reason: str) -> None:
        self.halted = reason
        self.descent.abandon()
        warnings.warn(
            f"Pruning has stopped: {reason}. The model is unchanged and training goes on.",
            stacklevel=2,
        )
