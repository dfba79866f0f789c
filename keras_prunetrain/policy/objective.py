"""Objectives: what a network costs."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from keras_prunetrain.graph.calls import Call
from keras_prunetrain.graph.cost import variable_bytes
from keras_prunetrain.graph.site import Term
from keras_prunetrain.policy.constants import ACTIVATION_WORK, WEIGHT_WORK
from keras_prunetrain.policy.plan import Plan, Prunable


class Item(NamedTuple):
    """A part of a cost: `rate` times the widths of up to two `lanes`. It goes with its `call`."""

    call: Call | None
    lanes: tuple[np.ndarray, ...]
    rate: float


@dataclass(frozen=True)
class Objective:
    """A cost that is the sum of a graph's `items`, times `scale`.

    Attributes:
        price: What it is best to save on the way down, if not this cost itself.
    """

    items: Callable[[Prunable], Iterable[Item]]
    price: "Objective | None" = None
    scale: float = 1.0

    @classmethod
    def of_terms(
        cls, rate: Callable[[Term], float], price: "Objective | None" = None
    ) -> "Objective":
        def items(graph: Prunable) -> list[Item]:
            return [Item(t.call, t.lanes, own) for t in graph.terms if (own := rate(t))]

        return cls(items, price)

    @property
    def parts(self) -> tuple["Objective", ...]:
        return (self,)

    def cost(self, graph: Prunable, plan: Plan | None = None) -> float:
        """The cost of `graph`, or of what `plan` leaves of it."""
        keep, removed = (plan or Plan()).keep(graph), (plan or Plan()).removed_calls(graph)
        return self.scale * sum(
            rate * math.prod(int(keep[ids].sum()) for ids in lanes)
            for call, lanes, rate in self.items(graph)
            if call not in removed
        )


@dataclass(frozen=True)
class Largest:
    """The largest of several costs. It is under a limit only when they all are."""

    parts: tuple[Objective, ...]

    def cost(self, graph: Prunable, plan: Plan | None = None) -> float:
        return max(part.cost(graph, plan) for part in self.parts)


def _weight_items(graph: Prunable) -> Iterator[Item]:
    axes: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
    users: dict[int, set[Any]] = defaultdict(set)
    for binding in graph.bindings:
        axes[id(binding.variable)][binding.axis] = binding.ids
        users[id(binding.variable)].add(binding.call)
    for call in (call for call in graph.calls if not call.is_repeat):
        for variable in call.weights:
            users[id(variable)].add(call)
    for variable in graph.model.weights:
        # A third axis is taken to stay whole, which errs on the safe side.
        lanes = tuple(sorted(axes[id(variable)].values(), key=lambda x: graph.pinned[x].all()))[:2]
        calls = users[id(variable)]
        rate = variable_bytes([variable]) / max(math.prod(map(len, lanes)), 1)
        yield Item(calls.pop() if len(calls) == 1 else None, lanes, rate)


# The time of a training step. It is modelled, not measured, so that workers and resumed runs agree.
STEP_TIME = Objective.of_terms(
    lambda term: term.macs + ACTIVATION_WORK * term.activations + WEIGHT_WORK * term.weights
)
# Multiply-accumulates for one example: half the FLOPs.
MACS = Objective.of_terms(lambda term: term.macs, price=STEP_TIME)
WEIGHT_BYTES = Objective(_weight_items)
