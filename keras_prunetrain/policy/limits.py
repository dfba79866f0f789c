"""Limits on what the pruned network may cost, and the plan that keeps them all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from keras_prunetrain.policy.constants import ENOUGH_CHECKS, FULL, MOST_CHECKS, SIZE_SLACK, SLACK
from keras_prunetrain.policy.objective import MACS, WEIGHT_BYTES, Largest, Objective
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.search import Search, choose_skips


@dataclass(eq=False)
class Limit:
    """A limit on a cost that the objective counts exactly. Subclasses measure theirs.

    Attributes:
        name: The argument that sets it.
        given: That argument's value.
        whole: The dense model's cost.
        allowed: The most that may be left.
        slack: How far under that a plan may end, where the widths allow it.
        follows_area: Whether smaller images lower the cost.
    """

    name: str
    given: Any
    objective: Objective
    whole: float
    allowed: float
    slack: float
    follows_area: bool

    is_measured = False
    is_ready = True

    @classmethod
    def on_flops(cls, share: float, macs: float) -> "Limit":
        return cls("target_flops", share, MACS, macs, share * macs, SLACK * macs, True)

    @classmethod
    def on_weights(cls, given: Any, allowed: float, whole: float) -> "Limit":
        return cls("target_size", given, WEIGHT_BYTES, whole, allowed, SIZE_SLACK * allowed, False)

    def __str__(self) -> str:
        return f"{self.name}={self.given!r}"

    def is_over(self, graph: Prunable) -> bool:
        return self.objective.cost(graph) > self.allowed * (1 + 1e-9)

    def prepare(self, graph: Prunable, smallest: Plan) -> None:
        """Raises if even what `smallest` leaves is over the limit."""
        if (least := self.objective.cost(graph, smallest)) > self.allowed * (1 + 1e-9):
            amount = None if self.objective is MACS else f"{rounded_up(least / 1e6)} MB"
            raise self.unreachable(amount, least / self.whole)

    def unreachable(self, amount: str | None, share: float) -> ValueError:
        least = f"{f'{amount}, or ' if amount else ''}{rounded_up(share)} of the dense model's"
        return ValueError(
            f"{self} can't be reached: the least for this model is {least}. `analyze(model)` shows "
            "what is protected or frozen; a lower `round_to` allows narrower layers."
        )

    def fill(self, graph: Prunable, plan: Plan) -> float:
        """The share of the limit that what `plan` leaves really takes."""
        return self.objective.cost(graph, plan) / (self.allowed * (1 + 1e-9))

    def accept(self, graph: Prunable, plan: Plan) -> None:
        """Notes that `plan`, which keeps every limit, is the one."""

    def get_state(self) -> Any:
        return None

    def set_state(self, state: Any) -> None:
        pass


def rounded_up(value: float) -> str:
    """To three digits, so that asking for this figure works."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2) if value > 0 else 1
    return f"{math.ceil(value / unit) * unit:.3g}"


class Limits:
    """Several limits as one objective, in the unit of the first."""

    def __init__(self, each: Sequence[Limit], round_to: int) -> None:
        self.each, self._round_to = list(each), round_to

    @property
    def _scales(self) -> list[float]:
        return [self.each[0].allowed / limit.allowed for limit in self.each]

    @property
    def objective(self) -> Largest:
        pairs = zip(self.each, self._scales, strict=True)
        return Largest(tuple(replace(limit.objective, scale=scale) for limit, scale in pairs))

    def prepare(self, graph: Prunable, measured: bool) -> None:
        """Raises if a limit, of those that are `measured` or the others, can't be reached."""
        for limit in (limit for limit in self.each if limit.is_measured == measured):
            limit.prepare(graph, Search(graph, MACS, self._round_to).smallest())

    def plan(
        self,
        graph: Prunable,
        scores: Scores,
        start: Plan,
        may_skip: bool,
        on_the_way: Callable[[float], float] = float,
    ) -> Plan:
        """Extends `start` to the cost that `on_the_way` gives for the final one, by estimates."""
        objective, final = self.objective, self.each[0].allowed
        slack = min(x.slack * scale for x, scale in zip(self.each, self._scales, strict=True))
        skips = choose_skips(graph, objective, final) if may_skip else start.skips
        search = Search(graph, objective, self._round_to, skips)
        return search.choose(scores, on_the_way(final), final, start, slack)

    def checked_plan(self, graph: Prunable, scores: Scores, start: Plan, may_skip: bool) -> Plan:
        """All the way down. Each measurement of a whole network corrects the next estimate."""
        if not any(limit.is_measured for limit in self.each):
            return self.plan(graph, scores, start, may_skip)
        fills: dict[Plan, float] = {}
        while len(fills) < MOST_CHECKS:
            if (plan := self.plan(graph, scores, start, may_skip)) in fills:
                break
            fills[plan] = max([limit.fill(graph, plan) for limit in self.each])
            if FULL <= fills[plan] <= 1 or (
                len(fills) >= ENOUGH_CHECKS and min(fills.values()) <= 1
            ):
                break
        if not (within := [plan for plan, fill in fills.items() if fill <= 1]):
            return min(fills, key=fills.__getitem__)
        plan = max(within, key=fills.__getitem__)
        for limit in self.each:
            limit.accept(graph, plan)
        return plan
