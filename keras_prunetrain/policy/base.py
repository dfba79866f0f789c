"""The interface between the engine and a way of pruning."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from keras_prunetrain.graph.analysis import frozen_channels
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.policy.dead import dead_plan
from keras_prunetrain.policy.objective import STEP_TIME
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import ScoreTotals
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.policy.timeline import Stage, Timeline
from keras_prunetrain.settings import Settings


class Policy(ABC):
    """Decides what goes when, in one `fit`. It changes no weight, and measures nothing.

    Every policy removes dead channels. One with a budget also goes through stages, in each of
    which the training step scores the channels, and then fades the chosen ones to zero.

    Args:
        graph: The channel graph of the model as it is now.
        settings: The run's settings.
        timeline: When things happen in this `fit`.
        dense: The cost of the model before any pruning.

    Attributes:
        halted: Why pruning stopped, if it did.
        totals: What the step adds its scores to, if this graph has anything to fade.
        fading: What is chosen and on its way to zero, with `silenced`.
        silenced: What has faded to zero and waits for a rebuild.
    """

    def __init__(
        self, graph: Prunable, settings: Settings, timeline: Timeline, dense: Cost
    ) -> None:
        self.settings, self.timeline, self.dense = settings, timeline, dense
        self.halted: str | None = None
        self.attach(graph)

    @property
    @abstractmethod
    def prunes(self) -> bool:
        """Whether the settings ask for anything to go."""

    @abstractmethod
    def shortfall(self, position: float) -> str | None:
        """Why a run that ended at `position` removed less than was asked, and what to change."""

    @property
    def stage(self) -> Stage | None:
        """The stage that is running or next, if any is left."""
        return None

    @property
    def cuts(self) -> bool:
        """Whether this `fit` takes the model down to a budget, or has."""
        return False

    @property
    def switches(self) -> Switches | None:
        return None if self.totals is None else self.totals.switches

    @property
    def penalty_scale(self) -> float:
        """The share of the calibrated coefficient that applies now."""
        return 1.0

    @property
    def flops_ratio(self) -> float:
        return self.cost.macs / self.dense.macs if self.dense.macs else 1.0

    @property
    def is_active(self) -> bool:
        return self.prunes and not self.halted

    def attach(self, graph: Prunable) -> None:
        """Goes on with the graph that the last plan led to."""
        self.graph, self.cost, self.silenced = graph, Cost.of(graph), Plan()
        self.totals: ScoreTotals | None = None
        self.fading: Plan | None = None

    def start_over(self, graph: Prunable, position: float) -> None:
        """Plans the rest of the run anew, from whatever the model now is."""
        self.attach(graph)

    def awaits_cut(self, position: float) -> bool:
        """Whether the network is yet to reach its budget, or the rebuild that the user has set."""
        is_early = position < (self.timeline.single_rebuild or self.timeline.start)
        return self.is_active and (is_early or self.stage is not None or bool(self.silenced))

    def is_penalized(self, position: float) -> bool:
        wanted = bool(self.settings.penalty_ratio) and not self.halted
        return wanted and self.timeline.is_penalized(position)

    def next_event(self, position: float) -> float:
        """The first position after `position` at which there is something to decide."""
        return self.timeline.next_check(position)

    def proposal(self, position: float) -> Plan | None:
        """What should fade next, if a choice is due. The engine answers by setting `fading`."""
        return None

    def end_stage(self, position: float) -> bool:
        """Returns whether a fade is complete at `position`, so that `silenced` has grown."""
        return False

    def is_due(self, before: float, after: float, stage_ended: bool) -> bool:
        """Whether to look for something to remove, after the steps between two positions."""
        is_check = self.timeline.check_is_due(before, after) and self.stage is None
        is_cut = stage_ended and self.timeline.single_rebuild is None
        return self.is_active and (is_check or is_cut)

    def removable(self) -> Plan:
        """Whatever is dead or has faded."""
        if not all(np.isfinite(v.numpy()).all() for v in self.graph.model.trainable_weights):
            self.halt("the model has NaN or infinite weights; lower the learning rate")
            return Plan()
        return dead_plan(self.graph, self.settings.threshold, self.settings.round_to, self.silenced)

    def repays(self, plan: Plan, position: float, epoch_examples: float, price: float) -> bool:
        """Whether to rebuild now, at a `price` in `STEP_TIME` for each layer, or to wait."""
        timeline, graph = self.timeline, self.graph
        is_forced = self.settings.interval is not None or timeline.single_rebuild is not None
        if is_forced or position >= timeline.end or (self.silenced and self.stage is None):
            return True
        examples = ((self.stage or timeline).end - position) * epoch_examples
        saved = STEP_TIME.cost(graph) - STEP_TIME.cost(graph, plan)
        replicas = strategy_of(graph.model).num_replicas_in_sync
        return saved * examples / replicas > price * len(graph.calls) * replicas

    def halt(self, reason: str) -> None:
        self.halted = reason
        self.start_over(self.graph, self.timeline.end)
        warnings.warn(
            f"Pruning has stopped: {reason}. The model is unchanged and training goes on.",
            stacklevel=2,
        )

    def _nothing_removed(self, reason: str) -> str | None:
        """The message for a run that left the model whole, with `reason` if channels were free."""
        if not self.is_active or self.cost != self.dense:
            return None
        if (self.graph.pinned | frozen_channels(self.graph)).all():
            reason = (
                "every channel is protected or frozen. `analyze(model)` shows why; "
                "`register_rule` lets channels through a layer of your own."
            )
        return f"Nothing was removed: {reason}"

    def get_state(self) -> dict[str, Any]:
        return {"halted": self.halted}

    def set_state(self, state: dict[str, Any], graph: Prunable) -> None:
        self.halted = state["halted"]
        self.attach(graph)
