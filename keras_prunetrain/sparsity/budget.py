"""Choosing the channels and branches that bring a model down to a budget."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from keras_prunetrain.graph.calls import Call
from keras_prunetrain.graph.cost import term_sizes
from keras_prunetrain.sparsity.menu import Menu
from keras_prunetrain.sparsity.plan import Cut, Plan, Prunable

# How often a choice that ends too far under the budget is made again, without a large step.
ATTEMPTS = 32


@dataclass(frozen=True)
class Scores:
    """How much the loss depends on each channel, and on each branch by its key."""

    channels: np.ndarray
    branches: dict[tuple[int, int], float]


def choose_skips(graph: Prunable, final_macs: float) -> tuple[int, ...]:
    """From the last one back, each spare convolution whose whole saving the budget needs."""
    macs, skipped = [term.macs for term in graph.terms], set[Call]()
    for pair in reversed(graph.spare.items()):
        if term_sizes(graph, removed={*skipped, *pair}) @ macs >= final_macs:
            skipped.update(pair)
    return tuple(sorted(call.index for call in skipped))


class Budget:
    """Chooses greedily, by score for the time saved, until the arithmetic fits.

    All its plans have `skips`.
    """

    def __init__(self, graph: Prunable, round_to: int, skips: tuple[int, ...] = ()) -> None:
        self._graph, self._skips, self._menu = graph, skips, Menu(graph, round_to, skips)

    def floor(self) -> float:
        """The fewest multiply-accumulates that can be reached."""
        return self._menu.floor(self._menu.steps)

    def choose(
        self,
        scores: Scores,
        target_macs: float,
        final_macs: float,
        start: Plan,
        slack: float = math.inf,
    ) -> Plan:
        """Extends `start` until the graph has at most `target_macs`, or nothing more can go.

        `final_macs` is the budget of the whole run, of which the target may be only a stage. A
        stage removes a part of what the whole way would, so that it never rules the budget out.
        That ends within `slack` under it, where a few attempts find widths that allow that.
        """
        search = _Search(self._menu, scores, start.keep(self._graph), start, final_macs)
        outcomes: list[tuple[tuple[bool, float], np.ndarray, np.ndarray]] = []
        waiting, tried = deque([search.least]), {search.least.tobytes()}
        while waiting and len(outcomes) < ATTEMPTS:
            least = waiting.popleft()
            counts, present = search.descend(final_macs, least)
            counts = search.give_back(counts, present, final_macs)
            macs = self._menu.macs(counts, present)
            outcomes.append(((macs <= final_macs, macs), counts, present))
            if final_macs - slack <= macs <= final_macs:
                break
            if macs <= final_macs:
                new = {x.tobytes(): x for x in search.retreats(least, counts, present, slack)}
                waiting += [x for key, x in new.items() if key not in tried]
                tried.update(new)
        _, counts, present = max(outcomes, key=lambda outcome: outcome[0])
        if target_macs > final_macs:
            counts, present = search.descend(target_macs, np.append(counts, present[:-1]))
        return replace(search.plan(counts, present), skips=self._skips)


class _Search:
    """Options are numbered: first each family's thinning, then each branch's removal.

    Attributes:
        least: For each option, what must be left: a family's units, or 1 for a branch that stays.
    """

    def __init__(
        self, menu: Menu, scores: Scores, keep: np.ndarray, start: Plan, final_macs: float
    ) -> None:
        self._menu, self._final_macs = menu, final_macs
        unit_scores = np.bincount(menu.units, scores.channels)
        self._alive = np.bincount(menu.units, ~keep) == 0
        # Each family's surviving units, the best first, and the running sum of their scores.
        queues = [members[self._alive[members]] for members in menu.families]
        self._queues = [q[np.argsort(-unit_scores[q], kind="stable")] for q in queues]
        self._totals = [np.concatenate([[0], np.cumsum(unit_scores[q])]) for q in self._queues]
        self._first = np.array([len(queue) for queue in queues], int)
        cut = {cut.key for cut in start.cuts}
        self._present = np.array([*(branch.key not in cut for branch in menu.branches), True])
        self._branch_scores = np.array([scores.branches.get(b.key, 0.0) for b in menu.branches])
        self._fine = menu.fast_steps if menu.floor(menu.fast_steps) <= final_macs else menu.steps
        self.least = np.append(np.minimum(self._first, self._fine), [0] * len(menu.branches))
        self.least = self.least.astype(int)

    def retreats(
        self, least: np.ndarray, counts: np.ndarray, present: np.ndarray, slack: float
    ) -> list[np.ndarray]:
        """Copies of `least` that each rule out one step which saved more than `slack`."""
        larger = self._larger(counts)
        saved = self._menu.macs_saved(counts, self._present, larger - counts)
        saved[len(counts) :] *= ~present[:-1]
        kept = np.append(larger, np.ones(len(present) - 1, int))
        options = [option for option in np.argsort(saved, kind="stable") if saved[option] > slack]
        # First with the other large steps as they are, so that small ones make up the difference.
        frozen = np.where(saved > slack, np.append(counts, present[:-1]), least)
        frozen[len(counts) :] = present[:-1]
        places = np.arange(len(least))
        return [np.where(places == o, kept, base) for base in (frozen, least) for o in options]

    def _larger(self, counts: np.ndarray) -> np.ndarray:
        return np.minimum((counts // self._fine + 1) * self._fine, self._first)

    def _lost(self, counts: np.ndarray, smaller: np.ndarray) -> np.ndarray:
        pairs = zip(self._totals, counts, smaller, strict=True)
        # Scores hold for small changes; what is left of a layer matters more as it thins.
        return np.array([t[n] - t[m] for t, n, m in pairs]) * self._first / np.maximum(smaller, 1)

    def descend(self, target: float, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The counts and the flags of a network that fits `target`, if one does within `least`."""
        menu, fine = self._menu, self._fine
        counts, present = self._first.copy(), self._present.copy()
        allowed = np.append(np.ones(len(counts)), 1 - least[len(counts) :])
        while (macs := menu.macs(counts, present)) > target:
            steps = np.maximum(menu.steps_at(counts), fine)
            smaller = np.maximum((counts - 1) // steps * steps, least[: len(counts)])
            saved = menu.time_saved(counts, present, smaller) * allowed
            # A choice that goes far beyond the run's budget gives up accuracy for nothing.
            smallest = np.maximum(menu.macs_saved(counts, present, fine), 1)
            saved *= np.minimum(1, (macs - self._final_macs) / smallest) ** 2
            if not (options := np.flatnonzero(saved > 0)).size:
                break
            lost = np.concatenate([self._lost(counts, smaller), self._branch_scores])
            best = int(options[np.argmin(lost[options] / saved[options])])
            if best >= len(counts):
                present[best - len(counts)] = False
                continue
            # A large block is taken only as far as the target needs.
            while counts[best] > smaller[best] and menu.macs(counts, present) > target:
                counts[best] = (counts[best] - 1) // fine[best] * fine[best]
        return counts, present

    def give_back(self, counts: np.ndarray, present: np.ndarray, target: float) -> np.ndarray:
        """Spends what the last step saved beyond the target on the best of what went before it."""
        menu = self._menu
        while True:
            larger = self._larger(counts)
            prices = menu.macs_saved(counts, present, larger - counts)[: len(counts)]
            options = np.flatnonzero(prices > 0)
            worth = self._lost(larger, counts)[options] / prices[options]
            for family in options[np.argsort(-worth, kind="stable")]:
                trial = np.where(np.arange(len(counts)) == family, larger, counts)
                if menu.macs(trial, present) <= target:
                    counts = trial
                    break
            else:
                return counts

    def plan(self, counts: np.ndarray, present: np.ndarray) -> Plan:
        alive = self._alive.copy()
        for queue, count in zip(self._queues, counts, strict=True):
            alive[queue[count:]] = False
        pairs = zip(self._menu.branches, present, strict=False)
        cuts = [Cut(*branch.key) for branch, kept in pairs if not kept]
        return Plan.keeping(alive[self._menu.units], cuts)
