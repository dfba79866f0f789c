"""What can be taken from a model, in which steps, and what each step saves."""

from typing import Any

import numpy as np

from keras_prunetrain.graph.analysis import frozen_channels
from keras_prunetrain.graph.families import families, units_of
from keras_prunetrain.graph.redundant import ends_of
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.policy.constants import NARROW_YIELD, VECTOR_WIDTH
from keras_prunetrain.policy.objective import Largest, Objective
from keras_prunetrain.policy.plan import Prunable


class SearchSpace:
    """The networks that can be made of `graph`, and their costs.

    A unit is a set of channels that must go together, and a family is a set of units that can
    stand in for each other. So a network is two arrays: `counts`, the units left in each family,
    and `present`, whether each branch is left. That has a last entry, always true, for the layers
    that lie in no branch. Each question about a network takes a few small matrix products.

    Args:
        graph: The channel graph.
        objective: The cost that the budget limits. Savings are those of its largest part.
        round_to: Widths are multiples of this.
        skips: Calls that count as gone.

    Attributes:
        units: For each channel, the unit that it goes with.
        families: The units that may go, in sets of interchangeable ones.
        branches: The branches that may go.
        steps: For each family, the units that make a round width.
        fast_steps: Those that make a width at which the kernels are fast.
    """

    def __init__(
        self,
        graph: Prunable,
        objective: Objective | Largest,
        round_to: int,
        skips: tuple[int, ...],
    ) -> None:
        self.units = units_of(graph, [ends_of(graph, graph.calls[index]) for index in skips])
        count = int(self.units.max(initial=-1)) + 1
        stuck = np.bincount(self.units, graph.pinned | frozen_channels(graph), count) > 0
        self.families = families(graph, self.units, ~stuck)
        self.branches = [branch for branch in graph.branches.values() if branch.gate]

        # The last family stands for all that is stuck, and the last lane for the constant 1.
        family_of = np.full(count, len(self.families))
        for index, members in enumerate(self.families):
            family_of[members] = index
        sizes = np.array([*map(len, self.families), 1])
        # A row for each part's cost, and then one for each part's price.
        costs = [*objective.parts, *(part.price or part for part in objective.parts)]
        listed = [(row, item) for row, cost in enumerate(costs) for item in cost.items(graph)]
        items = [item for _, item in listed]
        lanes = {id(ids): ids for item in items for ids in item.lanes}
        rows = [np.bincount(family_of[self.units[ids]], None, len(sizes)) for ids in lanes.values()]
        self._per_unit = np.array([*rows, np.arange(len(sizes)) == len(sizes) - 1]) / sizes
        row_of = {key: row for row, key in enumerate(lanes)}
        pairs = [[*(row_of[id(ids)] for ids in t.lanes), len(rows), len(rows)] for t in items]
        self._left, self._right = np.array([pair[:2] for pair in pairs], int).reshape(-1, 2).T
        rates = np.zeros((len(costs), len(items)))
        for column, (row, item) in enumerate(listed):
            if item.call is None or item.call.index not in skips:
                rates[row, column] = item.rate * costs[row].scale
        self._costs, self._prices = np.split(rates, 2)
        branch_of: dict[Any, int] = {
            call: i for i, branch in enumerate(self.branches) for call in branch.calls
        }
        self._branch_of = np.array(
            [branch_of.get(item.call, len(self.branches)) for item in items], int
        )
        # A unit may stand for several channels of a layer, so fewer units make a round number.
        grains = np.ones(count, int)
        np.maximum.at(grains, self.units, graph.grains)
        channels = np.gcd.reduce(self._per_unit[:, :-1].round().astype(int), axis=0)
        self._channels_per_unit = np.maximum(
            channels, [grains[m].min() for m in self.families]
        ).astype(int)
        self.steps = round_to // np.gcd(round_to, self._channels_per_unit)
        self._aligned = round_to > 1
        # In bfloat16, a part of a vector takes as long as a whole one.
        self.fast_steps = self.steps
        bfloat16 = any(layer.compute_dtype == "bfloat16" for layer in all_layers(graph.model))
        if bfloat16 and self._aligned and VECTOR_WIDTH % round_to == 0:
            self.fast_steps = VECTOR_WIDTH // np.gcd(VECTOR_WIDTH, self._channels_per_unit)

    def floor(self, steps: np.ndarray) -> float:
        """The lowest cost that can be reached in such steps."""
        return self.cost(*self.smallest(steps))

    def smallest(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = np.minimum([len(members) for members in self.families], steps).astype(int)
        return counts, np.arange(len(self.branches) + 1) == len(self.branches)

    def cost(self, counts: np.ndarray, present: np.ndarray) -> float:
        return float((self._costs @ self._sizes(counts, present)).max())

    def cost_saved(self, counts: np.ndarray, present: np.ndarray, units: np.ndarray) -> np.ndarray:
        return self._savings(self._costs, counts, present, units)

    def price_saved(self, counts: np.ndarray, present: np.ndarray, left: np.ndarray) -> np.ndarray:
        """By taking each family down to `left`, and then by cutting each branch."""
        units = (counts - left) * _yield(left * self._channels_per_unit)
        return self._savings(self._prices, counts, present, units)

    def steps_at(self, counts: np.ndarray) -> np.ndarray:
        """Wide layers move in larger blocks: kernels are fastest at multiples of 16 and 32."""
        if not self._aligned:
            return self.steps
        blocks = counts / self.steps
        return self.steps * np.select([blocks > 16, blocks > 2], [4, 2], 1)

    def _sizes(self, counts: np.ndarray, present: np.ndarray) -> np.ndarray:
        widths = self._per_unit @ np.append(counts, 1)
        return widths[self._left] * widths[self._right] * present[self._branch_of]

    def _savings(
        self, rates: np.ndarray, counts: np.ndarray, present: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        """The cost saved by taking `units` from each family, and then by cutting each branch."""
        widths = self._per_unit @ np.append(counts, 1)
        largest = np.argmax(self._costs @ self._sizes(counts, present)) if len(rates) > 1 else 0
        rates = rates[largest] * present[self._branch_of]
        left, right = widths[self._left], widths[self._right]
        by_lane = np.bincount(self._left, rates * right, len(widths))
        by_lane += np.bincount(self._right, rates * left, len(widths))
        by_branch = np.bincount(self._branch_of, rates * left * right, len(present))
        return np.concatenate([(by_lane @ self._per_unit)[:-1] * units, by_branch[:-1]])


def _yield(widths: np.ndarray) -> np.ndarray:
    """The share of the saved arithmetic that shows as time, in layers left this narrow."""
    return np.where(widths < VECTOR_WIDTH, NARROW_YIELD, 1.0)
