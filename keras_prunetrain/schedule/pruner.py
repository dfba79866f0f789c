"""Deciding what goes when, in one `fit`."""

import warnings
from typing import Any

import numpy as np

from keras_prunetrain.distribution import average_replicas
from keras_prunetrain.graph.analysis import frozen_share
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.internals.optimizers import accumulators, optimizers_of
from keras_prunetrain.schedule.descent import Descent
from keras_prunetrain.schedule.payback import repays
from keras_prunetrain.schedule.timeline import Timeline
from keras_prunetrain.settings import Settings
from keras_prunetrain.sparsity.budget import Budget
from keras_prunetrain.sparsity.dead import dead_plan
from keras_prunetrain.sparsity.plan import Plan, Prunable

# Once the budget is met, more sparsity would only cost accuracy, most of all under Adam.
EASED_PENALTY = 0.05
# How far under `target_flops` a run may end, where the widths allow it.
SLACK = 0.03
# With more than this share frozen, an unreachable budget isn't taken out on the small rest.
MOSTLY = 0.5


class Pruner:
    """Makes plans for the graph that it is shown. It never changes the architecture.

    Args:
        graph: The channel graph of the model as it is now.
        settings: The run's settings.
        timeline: When things happen in this `fit`.
        dense: The cost that the budget is a share of.
        is_trained: Whether the model has learnt anything by the time that the descent begins.

    Attributes:
        target: The share of `dense` to end with.
        halted: Why pruning stopped, if it did.
    """

    def __init__(
        self, graph: Prunable, settings: Settings, timeline: Timeline, dense: Cost, is_trained: bool
    ) -> None:
        self.graph, self.cost, self.dense = graph, Cost.of(graph), dense
        self.settings, self.timeline, self._is_trained = settings, timeline, is_trained
        self.halted: str | None = None
        self.target = self._reachable_target()
        self.start_over(graph, timeline.start)

    def attach(self, graph: Prunable) -> None:
        """Goes on with the graph that the last plan led to."""
        self.graph, self.cost = graph, Cost.of(graph)
        self.descent.attach(graph)

    def start_over(self, graph: Prunable, position: float) -> None:
        """Plans the way to the budget anew, from whatever the model now is."""
        self.graph, self.cost = graph, Cost.of(graph)
        is_over = not self.halted and self.flops_ratio > self.target * (1 + 1e-9)
        stages = self.timeline.stages_from(position) if is_over else ()
        final, slack = self.dense.macs * self.target, self.dense.macs * SLACK
        round_to, is_trained = self.settings.round_to, self._is_trained
        self.descent = Descent(graph, stages, self.cost.macs, final, slack, round_to, is_trained)

    @property
    def flops_ratio(self) -> float:
        return self.cost.macs / self.dense.macs if self.dense.macs else 1.0

    @property
    def penalty_scale(self) -> float:
        """The share of the calibrated coefficient that applies now."""
        is_met = self.settings.target_flops is not None and self.descent.stage is None
        return EASED_PENALTY if is_met else 1.0

    def awaits_cut(self, position: float) -> bool:
        """Whether the network is yet to reach its budget, or the rebuild that the user has set."""
        timeline = self.timeline
        if self.halted or not self.settings.prunes:
            return False
        is_early = position < (timeline.single_rebuild or timeline.start)
        return is_early or self.descent.stage is not None or bool(self.descent.held)

    def is_penalized(self, position: float) -> bool:
        wanted = bool(self.settings.penalty_ratio) and not self.halted
        return wanted and self.timeline.is_penalized(position)

    def _reachable_target(self) -> float:
        target = self.settings.target_flops
        if target is None or not self.dense.macs:
            return 1.0
        floor = Budget(self.graph, self.settings.round_to).floor() / self.dense.macs
        if floor <= target:
            return target
        if (frozen := frozen_share(self.graph)) > MOSTLY:
            self.halted = "most of the model is frozen"
            warnings.warn(
                f"Nothing is pruned in this `fit`: {frozen:.0%} of the FLOPs are in frozen layers, "
                "which training can't shrink. Unfreeze them, compile, and pass the callback to "
                "that `fit` too.",
                stacklevel=2,
            )
            return 1.0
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

    def next_event(self, position: float) -> float:
        """The first position after `position` at which there is something to decide."""
        events = [self.descent.next_event(position), self.timeline.next_check(position)]
        return min((event for event in events if event is not None), default=np.inf)

    def advance(self, before: float, after: float, epoch_examples: float) -> Plan:
        """Moves the budget on. Returns what should be removed now, if anything."""
        if self.halted or not self.settings.prunes:
            return Plan()
        timeline, descent = self.timeline, self.descent
        stage_ended = descent.advance(after)
        due = timeline.check_is_due(before, after) and descent.stage is None
        if not (due or (stage_ended and timeline.single_rebuild is None)):
            return Plan()
        plan = self.removable()
        forced = self.settings.interval is not None or timeline.single_rebuild is not None
        if forced or after >= timeline.end or (stage_ended and descent.stage is None):
            return plan
        horizon = timeline.end if descent.stage is None else descent.stage.end
        return plan if repays(self.graph, plan, (horizon - after) * epoch_examples) else Plan()

    def removable(self) -> Plan:
        """Whatever is dead or has faded."""
        self.average_replicas()
        if not all(np.isfinite(v.numpy()).all() for v in self.graph.model.trainable_weights):
            self.halt("the model has NaN or infinite weights; lower the learning rate")
            return Plan()
        settings = self.settings
        return dead_plan(self.graph, settings.threshold, settings.round_to, self.descent.held)

    def average_replicas(self) -> None:
        model = self.graph.model
        drifting = [
            *model.non_trainable_weights,
            *(v for o in optimizers_of(model) for v in accumulators(o)),
        ]
        average_replicas(model.distribute_strategy, drifting)

    def halt(self, reason: str) -> None:
        self.halted = reason
        self.descent.abandon()
        warnings.warn(
            f"Pruning has stopped: {reason}. The model is unchanged and training goes on.",
            stacklevel=2,
        )

    def get_state(self) -> dict[str, Any]:
        return {"halted": self.halted, "descent": self.descent.get_state()}

    def set_state(self, state: dict[str, Any], graph: Prunable) -> None:
        self.graph, self.cost, self.halted = graph, Cost.of(graph), state["halted"]
        self.descent.set_state(state["descent"], graph)
