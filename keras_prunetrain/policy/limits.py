"""Limits on what the pruned network may cost, and the plan that keeps them all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from keras_prunetrain.policy.constants import SIZE_SLACK, SLACK
from keras_prunetrain.policy.objective import MACS, WEIGHT_BYTES, Largest, Objective
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.search import Search, choose_skips


@dataclass(eq=False)
class Limit:
    """A limit on the cost that an objective gives.

    Attributes:
        name: The argument that sets it.
        given: That argument's value.
        whole: The dense model's cost.
        allowed: The most that may be left.
        slack: How far under that a plan may end, where the widths allow it.
        follows_area: Whether smaller images lower the cost.
        is_estimate: Whether the objective only estimates what the user limits. Whoever measures
            that sets `allowed`, which is 0 until then.
    """

    name: str
    given: Any
    objective: Objective
    whole: float
    allowed: float
    slack: float
    follows_area: bool
    is_estimate: bool = False

    @classmethod
    def on_flops(cls, share: float, macs: float) -> "Limit":
        return cls("target_flops", share, MACS, macs, share * macs, SLACK * macs, True)

    @classmethod
    def on_weights(cls, given: Any, allowed: float, whole: float) -> "Limit":
        return cls("target_size", given, WEIGHT_BYTES, whole, allowed, SIZE_SLACK * allowed, False)

    def __str__(self) -> str:
        return f"{self.name}={self.given!r}"

    def is_over(self, graph: Prunable) -> bool:
        return not self.allowed or self.fill(graph, Plan()) > 1

    def unreachable(self, amount: str | None, share: float) -> ValueError:
        least = f"{f'{amount}, or ' if amount else ''}{rounded_up(share)} of the dense model's"
        return ValueError(
            f"{self} can't be reached: the least for this model is {least}. `analyze(model)` shows "
            "what is protected or frozen; a lower `round_to` allows narrower layers."
        )

    def fill(self, graph: Prunable, plan: Plan) -> float:
        """The share of the limit that what `plan` leaves takes."""
        return self.objective.cost(graph, plan) / (self.allowed * (1 + 1e-9))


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
        return [(self.each[0].allowed or 1) / (limit.allowed or 1) for limit in self.each]

    @property
    def objective(self) -> Largest:
        pairs = zip(self.each, self._scales, strict=True)
        return Largest(tuple(replace(limit.objective, scale=scale) for limit, scale in pairs))

    def smallest(self, graph: Prunable) -> Plan:
        """The plan that leaves the least."""
        return Search(graph, MACS, self._round_to).smallest()

    def require_reachable(self, graph: Prunable) -> None:
        """Raises if even the smallest network is over a limit that is counted exactly."""
        smallest = self.smallest(graph)
        for limit in self.each:
            if not limit.is_estimate and limit.fill(graph, smallest) > 1:
                least = limit.objective.cost(graph, smallest)
                amount = None if limit.objective is MACS else f"{rounded_up(least / 1e6)} MB"
                raise limit.unreachable(amount, least / limit.whole)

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
