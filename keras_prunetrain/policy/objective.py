"""Objectives: what a network costs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from keras_prunetrain.graph.cost import term_sizes
from keras_prunetrain.graph.site import Term
from keras_prunetrain.policy.constants import ACTIVATION_WORK, WEIGHT_WORK
from keras_prunetrain.policy.plan import Plan, Prunable


@dataclass(frozen=True)
class Objective:
    """A cost that sums over a graph's terms: each one's `rate`, times the widths that it has."""

    rate: Callable[[Term], float]

    def rates(self, graph: Prunable) -> np.ndarray:
        return np.array([self.rate(term) for term in graph.terms], float)

    def cost(self, graph: Prunable, plan: Plan | None = None) -> float:
        """The cost of `graph`, or of what `plan` leaves of it."""
        left = (plan.keep(graph), plan.removed_calls(graph)) if plan else (None, None)
        return float(term_sizes(graph, *left) @ self.rates(graph))


# Multiply-accumulates for one example: half the FLOPs.
MACS = Objective(lambda term: term.macs)
# The time of a training step. It is modelled, not measured, so that workers and resumed runs agree.
STEP_TIME = Objective(
    lambda term: term.macs + ACTIVATION_WORK * term.activations + WEIGHT_WORK * term.weights
)
