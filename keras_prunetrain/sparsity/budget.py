"""Choosing the channels and branches that bring a model down to a budget."""

from dataclasses import dataclass

import numpy as np

from keras_prunetrain.graph.analysis import frozen_channels
from keras_prunetrain.graph.cost import work
from keras_prunetrain.graph.union import ChannelUnion
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.sparsity.families import families
from keras_prunetrain.sparsity.plan import Cut, Plan, Prunable

# Kernels work on 16 channels at a time, so a layer of 8 takes nearly as long as one of 16.
VECTOR_WIDTH = 16
NARROW_YIELD = 0.3


@dataclass(frozen=True)
class Scores:
    """How much the loss depends on each channel, and on each branch by its key."""

    channels: np.ndarray
    branches: dict[tuple[int, int], float]


class Budget:
    """Chooses greedily, by score for the time saved, until the arithmetic fits.

    Costs are products of lane widths, and lane widths are sums over families, so each choice
    needs only a few small matrix products.
    """

    def __init__(self, graph: Prunable, round_to: int) -> None:
        self._graph = graph
        self._units = _units(graph)
        count = int(self._units.max(initial=-1)) + 1
        stuck = np.bincount(self._units, graph.pinned | frozen_channels(graph), count) > 0
        self._families = families(graph, self._units, ~stuck)
        self._branches = [branch for branch in graph.branches.values() if branch.gate]

        # The last family stands for all that is stuck, and the last lane for the constant 1.
        family_of = np.full(count, len(self._families))
        for index, members in enumerate(self._families):
            family_of[members] = index
        sizes = np.array([*map(len, self._families), 1])
        lanes = {id(ids): ids for term in graph.terms for ids in term.lanes}
        rows = [
            np.bincount(family_of[self._units[ids]], None, len(sizes)) for ids in lanes.values()
        ]
        self._per_unit = np.array([*rows, np.arange(len(sizes)) == len(sizes) - 1]) / sizes
        row_of = {key: row for row, key in enumerate(lanes)}
        pairs = [[*(row_of[id(ids)] for ids in t.lanes), len(rows), len(rows)] for t in graph.terms]
        self._left, self._right = np.array([pair[:2] for pair in pairs]).reshape(-1, 2).T
        self._macs = np.array([term.macs for term in graph.terms])
        self._work = np.array([work(term) for term in graph.terms])
        branch_of = {call: i for i, branch in enumerate(self._branches) for call in branch.calls}
        self._branch_of = np.array(
            [branch_of.get(term.call, len(self._branches)) for term in graph.terms], int
        )
        # A unit may stand for several channels of a layer, so fewer units make a round number.
        channels = np.gcd.reduce(self._per_unit[:, :-1].round().astype(int), axis=0)
        self._channels_per_unit = np.maximum(channels, 1)
        self._steps = round_to // np.gcd(round_to, self._channels_per_unit)
        self._aligned = round_to > 1
        # In bfloat16, one layer that ends in a part of a vector can double the step's time.
        self._fast_steps = self._steps
        bfloat16 = any(layer.compute_dtype == "bfloat16" for layer in all_layers(graph.model))
        if bfloat16 and self._aligned and VECTOR_WIDTH % round_to == 0:
            self._fast_steps = VECTOR_WIDTH // np.gcd(VECTOR_WIDTH, self._channels_per_unit)

    def floor(self) -> float:
        """The fewest multiply-accumulates that can be reached."""
        return self._floor(self._steps)

    def _floor(self, steps: np.ndarray) -> float:
        counts = np.minimum([len(members) for members in self._families], steps)
        present = np.arange(len(self._branches) + 1) == len(self._branches)
        return float(self._macs @ self._sizes(counts, present))

    def choose(self, scores: Scores, target_macs: float, final_macs: float, start: Plan) -> Plan:
        """Extends `start` until the graph has at most `target_macs`, or nothing more can go.

        `final_macs` is the budget of the whole run, of which the target may be only a stage.
        """
        graph = self._graph
        unit_scores = np.bincount(self._units, scores.channels)
        alive = np.bincount(self._units, ~start.keep(graph)) == 0
        # Each family's surviving units, the best first, and the running sum of their scores.
        queues = [m[alive[m]] for m in self._families]
        queues = [q[np.argsort(-unit_scores[q], kind="stable")] for q in queues]
        totals = [np.concatenate([[0], np.cumsum(unit_scores[q])]) for q in queues]
        counts = np.array([len(queue) for queue in queues], int)
        first = counts.copy()
        cut = {cut.key for cut in start.cuts}
        present = np.array([*(branch.key not in cut for branch in self._branches), True])
        branch_scores = np.array([scores.branches.get(b.key, 0.0) for b in self._branches])
        fine = self._fast_steps if self._floor(self._fast_steps) <= final_macs else self._steps

        while self._macs @ (sizes := self._sizes(counts, present)) > target_macs:
            steps = np.maximum(self._steps_at(counts), fine)
            smaller = np.maximum((counts - 1) // steps * steps, np.minimum(counts, fine))
            saved = self._savings(
                self._work,
                counts,
                present,
                (counts - smaller) * _yield(smaller * self._channels_per_unit),
            )
            # A choice that goes far beyond the run's budget gives up accuracy for nothing.
            least = self._savings(self._macs, counts, present, fine)
            saved *= np.minimum(1, (self._macs @ sizes - final_macs) / np.maximum(least, 1)) ** 2
            lost = np.array([t[n] - t[m] for t, n, m in zip(totals, counts, smaller, strict=True)])
            # Scores hold for small changes; what is left of a layer matters more as it thins.
            lost = lost * first / np.maximum(smaller, 1)
            if not (options := np.flatnonzero(saved > 0)).size:
                break
            price = np.concatenate([lost, branch_scores])[options] / saved[options]
            best = options[np.argmin(price)]
            if best < len(counts):
                # A large block is taken only as far as the target needs.
                while counts[best] > smaller[best] and self._macs @ sizes > target_macs:
                    counts[best] = (counts[best] - 1) // fine[best] * fine[best]
                    sizes = self._sizes(counts, present)
            else:
                present[best - len(counts)] = False

        for queue, count in zip(queues, counts, strict=True):
            alive[queue[count:]] = False
        cuts = [Cut(*b.key) for b, kept in zip(self._branches, present, strict=False) if not kept]
        return Plan.keeping(alive[self._units], cuts)

    def _steps_at(self, counts: np.ndarray) -> np.ndarray:
        """Wide layers move in larger blocks: kernels are fastest at multiples of 16 and 32."""
        if not self._aligned:
            return self._steps
        blocks = counts / self._steps
        return self._steps * np.select([blocks > 16, blocks > 2], [4, 2], 1)

    def _sizes(self, counts: np.ndarray, present: np.ndarray) -> np.ndarray:
        widths = self._per_unit @ np.append(counts, 1)
        return widths[self._left] * widths[self._right] * present[self._branch_of]

    def _savings(
        self, rates: np.ndarray, counts: np.ndarray, present: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        """The cost saved by taking `units` from each family, and then by cutting each branch."""
        widths = self._per_unit @ np.append(counts, 1)
        rates = rates * present[self._branch_of]
        left, right = widths[self._left], widths[self._right]
        by_lane = np.bincount(self._left, rates * right, len(widths))
        by_lane += np.bincount(self._right, rates * left, len(widths))
        by_branch = np.bincount(self._branch_of, rates * left * right, len(present))
        return np.concatenate([(by_lane @ self._per_unit)[:-1] * units, by_branch[:-1]])


def _yield(widths: np.ndarray) -> np.ndarray:
    """The share of the saved arithmetic that shows as time, in layers left this narrow."""
    return np.where(widths < VECTOR_WIDTH, NARROW_YIELD, 1.0)


def _units(graph: Prunable) -> np.ndarray:
    """Joins the channels at the same place in each group, so that groups always stay equal."""
    union = ChannelUnion()
    union.fresh(graph.size)
    for binding in graph.bindings:
        if binding.groups > 1:
            parts = binding.ids.reshape(binding.groups, -1)
            union.tie(parts[:1], parts)
    return union.labels()
