"""The default policy: coming down to a budget in stages of scoring, choosing and fading."""

import warnings
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

from keras_prunetrain.graph.analysis import frozen_share
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.policy.base import Policy
from keras_prunetrain.policy.constants import EASED_PENALTY, MOSTLY_FROZEN
from keras_prunetrain.policy.importance import importance
from keras_prunetrain.policy.limits import Limit, Limits
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores, ScoreTotals
from keras_prunetrain.policy.search import Search
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.policy.timeline import Stage, Timeline
from keras_prunetrain.settings import Settings


class Budget(Policy):
    """Joins limits, an importance and a search.

    Args:
        share: The share of the dense model's FLOPs to end with, if they are limited.
        is_trained: Whether the model has learnt anything by the time that the descent begins.
        others: The limits on its size and its latency.

    Attributes:
        recovery: The epochs in which a network should get over its cut.
        scores: What the next choice goes by in place of the gradients, if a move has set them.
    """

    recovery = 1.0

    def __init__(
        self,
        graph: Prunable,
        settings: Settings,
        timeline: Timeline,
        dense: Cost,
        share: float | None,
        is_trained: bool,
        others: Sequence[Limit] = (),
    ) -> None:
        self._stages: tuple[Stage, ...] = ()
        self._done, self._share, self.is_trained = 0, share, is_trained
        super().__init__(graph, settings, timeline, dense)
        is_alone = not others and settings.max_drop is None
        if is_alone and share and dense.macs:
            share = self._reachable(share)
        flops = [Limit.on_flops(share, dense.macs or 1)] if share else []
        self.limits = Limits([*flops, *others], settings.round_to)
        if not is_alone:
            self.limits.require_reachable(graph)
        self.start_over(graph, timeline.start)

    @property
    def prunes(self) -> bool:
        """A budget of all the FLOPs without a penalty asks only for the moves."""
        is_whole = self._share == 1 and len(self.limits.each) == 1
        return not is_whole or self.settings.penalty_ratio > 0

    def _reachable(self, share: float) -> float:
        floor = Search(self.graph, MACS, self.settings.round_to).floor() / self.dense.macs
        if floor <= share:
            return share
        if (frozen := frozen_share(self.graph)) > MOSTLY_FROZEN:
            self.halted = "most of the model is frozen"
            warnings.warn(
                f"Nothing is pruned in this `fit`: {frozen:.0%} of the FLOPs are in frozen layers, "
                "which training can't shrink. Unfreeze them, compile, and pass the callback to "
                "that `fit` too.",
                stacklevel=2,
            )
            return 1.0
        # Going all the way to the floor would leave every free layer at its minimum width.
        aim = floor + share * (1 - floor)
        warnings.warn(
            f"target_flops={share:g} can't be reached: the least for this model is {floor:.3f}, "
            f"so the run aims at {aim:.3f}, which applies the budget to the part that can go. "
            "`analyze(model)` shows what is protected and why; a lower `round_to` allows "
            "narrower layers.",
            stacklevel=2,
        )
        return aim

    @property
    def stage(self) -> Stage | None:
        return self._stages[self._done] if self._done < len(self._stages) else None

    @property
    def penalty_scale(self) -> float:
        return EASED_PENALTY if self.stage is None else 1.0

    @property
    def cuts(self) -> bool:
        return bool(self._stages)

    @property
    def aims_at_limits(self) -> bool:
        """Whether the next choice is to meet them, rather than go a part of the way."""
        return self._done + 1 == len(self._stages)

    @property
    def cut_is_due(self) -> float:
        """When a move that needs no gradients can take the present stage."""
        return self.stage.start if self.stage and self._done else self.timeline.start

    def attach(self, graph: Prunable) -> None:
        super().attach(graph)
        self.scores: Scores | None = None
        self.totals = None if self.stage is None else ScoreTotals(Switches(graph))

    def start_over(self, graph: Prunable, position: float) -> None:
        self._first_cost, self._done = self.limits.objective.cost(graph), 0
        is_over = not self.halted and any(limit.is_over(graph) for limit in self.limits.each)
        self._stages = self.timeline.stages_from(position) if is_over else ()
        self.attach(graph)

    def next_event(self, position: float) -> float:
        check = super().next_event(position)
        if (stage := self.stage) is None:
            return check
        if self.fading is not None:
            return min(check, stage.end)
        return min(check, stage.choose if position >= stage.start else stage.start)

    def proposal(self, position: float) -> Plan | None:
        stage = self.stage
        is_due = stage is not None and self.fading is None and position >= stage.choose
        return self.choose() if is_due else None

    def end_stage(self, position: float) -> bool:
        if self.stage is None or self.fading is None or position < self.stage.end:
            return False
        self.silenced, self.fading = self.fading, None
        self._done += 1
        # Stages that pass within one step share their scores.
        if self.totals is not None and (self.stage is None or position < self.stage.end):
            self.totals = ScoreTotals(self.totals.switches)
        return True

    def end_stage_with(self, plan: Plan) -> None:
        """For a plan that needs no fade."""
        self.silenced, self.scores = plan, None
        self._done += 1

    def choose(self) -> Plan:
        """The next stage's plan, by the scores so far and the limits as they are now."""
        left = 1 - (self._done + 1) / len(self._stages)

        def on_the_way(final: float) -> float:
            """Equal ratios at each stage: most of the saving comes early."""
            return float(final * (self._first_cost / final) ** left)

        may_skip = not (self.is_trained or self.silenced)
        return self.limits.plan(self.graph, self._scores(), self.silenced, may_skip, on_the_way)

    def _scores(self) -> Scores:
        if self.scores is not None:
            return self.scores
        assert self.totals is not None
        return importance(self.totals.scores(), self.graph)

    def shortfall(self, position: float) -> str | None:
        if self.halted:
            return None
        if not (missed := [limit for limit in self.limits.each if limit.is_over(self.graph)]):
            if self._share in (None, 1):
                return None
            return self._nothing_removed(
                f"no free layer is wider than round_to={self.settings.round_to}. Lower `round_to`."
            )
        if self._stages and self.stage is None and missed[0].is_estimate:
            return (
                f"{missed[0]} isn't met: each network that was tried measured more. Ask for more."
            )
        if position >= self.timeline.end:
            return None  # The dense weights were put back too late, which has had its own warning.
        return (
            f"Training ended at epoch {position:.3g}, with {self.flops_ratio:.3f} of the FLOPs "
            "left and the budget not yet reached. Cutting the rest untrained would have spoilt "
            "the model. Pass a shorter `interval`, or train for longer."
        )

    def get_state(self) -> dict[str, Any]:
        descent = {
            "stages": list(map(astuple, self._stages)),
            "stages_done": self._done,
            "from_macs": self._first_cost,
            "held": self.silenced.to_json(self.graph),
            "fading": None if self.fading is None else self.fading.to_json(self.graph),
            "scores": None if self.totals is None else self.totals.get_state(),
        }
        return {**super().get_state(), "descent": descent}

    def set_state(self, state: dict[str, Any], graph: Prunable) -> None:
        descent = state["descent"]
        self._stages = tuple(Stage(*stage) for stage in descent["stages"])
        self._done, self._first_cost = descent["stages_done"], descent["from_macs"]
        super().set_state(state, graph)
        self.silenced = Plan.from_json(graph, descent["held"])
        if descent["fading"] is not None:
            self.fading = Plan.from_json(graph, descent["fading"])
        if self.silenced and self.totals is None:
            self.totals = ScoreTotals(Switches(graph))
        if self.totals is not None and descent["scores"] is not None:
            self.totals.set_state(descent["scores"])
