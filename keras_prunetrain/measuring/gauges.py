"""Gauges set the limits on what only a runtime can tell: a latency, and the size of a file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from keras_prunetrain.amounts import Amount, parse_latency, parse_size
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.measuring.bench import Bench, Reading
from keras_prunetrain.policy.constants import SIZE_SLACK
from keras_prunetrain.policy.limits import Limit, Limits, rounded_up
from keras_prunetrain.policy.objective import STEP_TIME
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.settings import Settings

# A measured network that takes this share of its limit will do. Otherwise others are tried: this
# many if one of them is within the limit, and else up to that many.
FULL = 0.92
ENOUGH_CHECKS = 4
MOST_CHECKS = 8
# The fill that the search aims at: the middle of those that will do.
AIM = (1 + FULL) / 2
# An accepted network's estimate may rise by this much in the rebuild, and it still counts as met.
DRIFT = 1.02


class Gauge(ABC):
    """Moves a limit, whose objective is only an estimate, by what whole networks measure.

    Attributes:
        ceiling: The share of the budget that may be used. The rest is a margin.
        unit: Its name in messages, and its size.
        budget: In bytes or seconds, once the dense model has been measured.
    """

    ceiling: float
    unit: tuple[str, float]
    budget: float | None = None

    def __init__(self, limit: Limit, amount: Amount, bench: Bench) -> None:
        self.limit = replace(limit, allowed=0, is_estimate=True)
        self._amount, self.bench = amount, bench
        # The estimates and the fills of the smallest network and of the largest.
        self._ends: list[list[float]] = []
        # The same for the latest on each side of the aim, by whether it was over.
        self._latest: dict[bool, list[float]] = {}

    @abstractmethod
    def _figures(self, reading: Reading) -> tuple[float, float]:
        """The network's, and the dense model's."""

    @property
    @abstractmethod
    def _where(self) -> str: ...

    @property
    def is_prepared(self) -> bool:
        return bool(self._ends)

    def _point(self, graph: Prunable, plan: Plan) -> list[float]:
        own, dense = self._figures(self.bench.read(graph, plan))
        self.budget = self._amount.of(dense)
        return [self.limit.objective.cost(graph, plan), own / self.budget / self.ceiling]

    def prepare(self, graph: Prunable, smallest: Plan, is_lenient: bool = False) -> None:
        """Sets the limit. The first time, it raises if even what `smallest` leaves is over it."""
        largest = self._point(graph, Plan())
        if largest[1] * self.ceiling <= 1:
            self._ends = [largest, largest]
            self._allow(largest[0] * DRIFT)
            return
        least = self._point(graph, smallest)
        if least[1] > 1 and not (self._ends or is_lenient):
            own, dense = self._figures(self.bench.read(graph, smallest))
            amount = f"{rounded_up(own / self.ceiling / self.unit[1])} {self.unit[0]} {self._where}"
            raise self.limit.unreachable(amount, own / self.ceiling / dense)
        self._ends, self._latest = [least, largest], {}
        self._aim(*largest)

    def _aim(self, estimate: float, fill: float) -> None:
        """Along the line from this network to the latest one on the other side of the aim."""
        is_under = bool(fill < AIM)
        self._latest[not is_under] = [estimate, fill]
        far, far_fill = self._latest.get(is_under, self._ends[is_under])
        way = (AIM - fill) / (far_fill - fill) if (far_fill - AIM) * (fill - AIM) < 0 else 1
        self._allow(max(estimate + way * (far - estimate), 1.0))

    def _allow(self, estimate: float) -> None:
        self.limit.allowed, self.limit.slack = estimate, SIZE_SLACK * estimate

    def fill(self, graph: Prunable, plan: Plan) -> float:
        """The share of the budget that what `plan` leaves really takes."""
        self._aim(*(point := self._point(graph, plan)))
        return point[1]

    def accept(self, graph: Prunable, plan: Plan) -> str:
        """Notes that `plan`, which keeps every limit, is the one. Returns a line on it."""
        self._allow(max(self.limit.allowed, DRIFT * self.limit.objective.cost(graph, plan)))
        self._latest = {}
        own, dense = (x / self.unit[1] for x in self._figures(self.bench.read(graph, plan)))
        name = self.unit[0]
        return (
            f"the chosen network takes {own:.3g} {name} {self._where}, and the dense one "
            f"{dense:.3g} {name}"
        )

    def get_state(self) -> Any:
        return {"allowed": self.limit.allowed, "ends": self._ends, "budget": self.budget}

    def set_state(self, state: Any) -> None:
        self._ends, self.budget = state["ends"], state["budget"]
        self._allow(state["allowed"])


class FileSize(Gauge):
    """Estimated by the weights. A file also has a graph, and an int8 file has scales."""

    ceiling, unit = 0.99, ("MB", 1e6)

    def _figures(self, reading: Reading) -> tuple[float, float]:
        return reading.size, reading.dense_size

    @property
    def _where(self) -> str:
        return f"as {self.bench.runtime.file}"


class Latency(Gauge):
    """Estimated by the model of a step's time."""

    ceiling, unit = 0.97, ("ms", 1e-3)

    def __init__(self, given: Any, bench: Bench) -> None:
        limit = Limit("target_latency", given, STEP_TIME, 1, 1, 0, True)
        super().__init__(limit, parse_latency(given), bench)

    def _figures(self, reading: Reading) -> tuple[float, float]:
        return reading.seconds, reading.dense_seconds

    @property
    def _where(self) -> str:
        return f"in {self.bench.runtime.name}"


def limits_for(settings: Settings, dense: Cost, bench: Bench) -> tuple[list[Limit], list[Gauge]]:
    """The limits on the size and the latency, and the gauges of those that must be measured."""
    exact: list[Limit] = []
    gauges: list[Gauge] = []
    if (given := settings.target_size) is not None:
        amount = parse_size(given)
        size = Limit.on_weights(given, amount.of(dense.weight_bytes), dense.weight_bytes)
        if bench.runtime.file:
            gauges.append(FileSize(size, amount, bench))
        else:
            exact.append(size)
    if settings.target_latency is not None:
        gauges.append(Latency(settings.target_latency, bench))
    return [*exact, *(gauge.limit for gauge in gauges)], gauges


def measured_plan(
    gauges: Sequence[Gauge], limits: Limits, graph: Prunable, choose: Callable[[], Plan]
) -> tuple[Plan, list[str]]:
    """The best of a few plans from `choose`, and a line on each of its measurements.

    Each measurement of a whole network corrects the `limits` that `choose` works with.
    """
    fills: dict[Plan, float] = {}
    each: list[Any] = [*gauges, *(limit for limit in limits.each if not limit.is_estimate)]
    while len(fills) < MOST_CHECKS and (plan := choose()) not in fills:
        fills[plan] = max([x.fill(graph, plan) for x in each])
        is_enough = len(fills) >= ENOUGH_CHECKS and min(fills.values()) <= 1
        if not gauges or is_enough or FULL <= fills[plan] <= 1:
            break
    if not (within := [plan for plan, fill in fills.items() if fill <= 1]):
        return min(fills, key=fills.__getitem__), []
    plan = max(within, key=fills.__getitem__)
    return plan, [gauge.accept(graph, plan) for gauge in gauges]
