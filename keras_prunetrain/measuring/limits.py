"""Limits on what only a runtime can tell: a network's latency, and the size of its file."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from keras_prunetrain.amounts import Amount, parse_latency, parse_size
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.measuring.bench import Bench, Reading
from keras_prunetrain.measuring.table import LatencyTable
from keras_prunetrain.policy.constants import FULL, SIZE_SLACK
from keras_prunetrain.policy.limits import Limit, rounded_up
from keras_prunetrain.policy.objective import Objective
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.settings import Settings

# The fill that the search aims at: the middle of those that will do.
AIM = (1 + FULL) / 2
# An accepted network's estimate may rise by this much in the rebuild, and it still counts as met.
DRIFT = 1.02


class Measured(Limit, ABC):
    """The objective is only an estimate. `allowed` follows what whole networks measure.

    Attributes:
        ceiling: The share of the budget that may be used. The rest is a margin.
        unit: Its name in messages, and its size.
        budget: In bytes or seconds, once the dense model has been measured.
    """

    is_measured = True
    ceiling: float
    unit: tuple[str, float]
    budget: float | None = None

    def __init__(self, limit: Limit, amount: Amount, bench: Bench, say: Callable[[str], None]):
        super().__init__(**vars(limit))
        self._amount, self._bench, self._say = amount, bench, say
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
    def is_ready(self) -> bool:  # type: ignore[override]
        return bool(self._ends)

    def is_over(self, graph: Prunable) -> bool:
        return not self.is_ready or super().is_over(graph)

    def _point(self, graph: Prunable, plan: Plan) -> list[float]:
        own, dense = self._figures(self._bench.read(graph, plan))
        self.budget = self._amount.of(dense)
        return [self.objective.cost(graph, plan), own / self.budget / self.ceiling]

    def prepare(self, graph: Prunable, smallest: Plan) -> None:
        largest = self._point(graph, Plan())
        if largest[1] * self.ceiling <= 1:
            self._ends, self.allowed = [largest, largest], largest[0] * DRIFT
            self.slack = SIZE_SLACK * self.allowed
            return
        least = self._point(graph, smallest)
        if least[1] > 1 and not self.is_ready:
            own, dense = self._figures(self._bench.read(graph, smallest))
            amount = f"{rounded_up(own / self.ceiling / self.unit[1])} {self.unit[0]} {self._where}"
            raise self.unreachable(amount, own / self.ceiling / dense)
        self._ends, self._latest = [least, largest], {}
        self._aim(*largest)

    def _aim(self, estimate: float, fill: float) -> None:
        """Along the line from this network to the latest one on the other side of the aim."""
        is_under = bool(fill < AIM)
        self._latest[not is_under] = [estimate, fill]
        far, far_fill = self._latest.get(is_under, self._ends[is_under])
        way = (AIM - fill) / (far_fill - fill) if (far_fill - AIM) * (fill - AIM) < 0 else 1
        self.allowed = max(estimate + way * (far - estimate), 1.0)
        self.slack = SIZE_SLACK * self.allowed

    def fill(self, graph: Prunable, plan: Plan) -> float:
        self._aim(*(point := self._point(graph, plan)))
        return point[1]

    def accept(self, graph: Prunable, plan: Plan) -> None:
        self.allowed = max(self.allowed, DRIFT * self.objective.cost(graph, plan))
        self._latest = {}
        own, dense = (x / self.unit[1] for x in self._figures(self._bench.read(graph, plan)))
        name = self.unit[0]
        self._say(
            f"the chosen network takes {own:.3g} {name} {self._where}, and the dense one "
            f"{dense:.3g} {name}"
        )

    def get_state(self) -> Any:
        return {"allowed": self.allowed, "ends": self._ends, "budget": self.budget}

    def set_state(self, state: Any) -> None:
        self.allowed, self._ends, self.budget = state["allowed"], state["ends"], state["budget"]
        self.slack = SIZE_SLACK * self.allowed


class FileSize(Measured):
    """Estimated by the weights. A file also has a graph, and an int8 file has scales."""

    ceiling, unit = 0.99, ("MB", 1e6)

    def _figures(self, reading: Reading) -> tuple[float, float]:
        return reading.size, reading.dense_size

    @property
    def _where(self) -> str:
        return f"as {self._bench.runtime.file}"


class Latency(Measured):
    """Estimated by a table of measured layers."""

    ceiling, unit = 0.97, ("ms", 1e-3)

    def __init__(self, given: Any, bench: Bench, say: Callable[[str], None]) -> None:
        self._table = LatencyTable()
        limit = Limit("target_latency", given, Objective(self._table.items), 1, 1, 0, True)
        super().__init__(limit, parse_latency(given), bench, say)

    def _figures(self, reading: Reading) -> tuple[float, float]:
        return reading.seconds, reading.dense_seconds

    @property
    def _where(self) -> str:
        return f"in {self._bench.runtime.name}"

    def prepare(self, graph: Prunable, smallest: Plan) -> None:
        probes, whole = self._table.missing(graph), self._bench.read(graph, Plan()).seconds
        self._table.add(graph, probes, self._bench.time(probes), whole)
        super().prepare(graph, smallest)

    def get_state(self) -> Any:
        return {**super().get_state(), "table": self._table.get_state()}

    def set_state(self, state: Any) -> None:
        super().set_state(state)
        self._table.set_state(state["table"])


def limits_for(
    settings: Settings, dense: Cost, bench: Bench, say: Callable[[str], None]
) -> list[Limit]:
    """Those on the size and the latency. `say` gets a line on each that was measured."""
    limits: list[Limit] = []
    if (given := settings.target_size) is not None:
        amount = parse_size(given)
        size = Limit.on_weights(given, amount.of(dense.weight_bytes), dense.weight_bytes)
        limits.append(FileSize(size, amount, bench, say) if bench.runtime.file else size)
    if settings.target_latency is not None:
        limits.append(Latency(settings.target_latency, bench, say))
    return limits
