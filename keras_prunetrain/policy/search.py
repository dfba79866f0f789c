"""The search: from an objective and scores to a plan that meets a budget."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from keras_prunetrain.policy.constants import ATTEMPTS
from keras_prunetrain.policy.objective import Largest, Objective
from keras_prunetrain.policy.plan import Cut, Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.search_space import SearchSpace


def choose_skips(graph: Prunable, objective: Objective | Largest, final: float) -> tuple[int, ...]:
    """From the last one back, each redundant convolution whose whole saving the budget needs."""
    skips: tuple[int, ...] = ()
    for convolution, norm in reversed(graph.redundant.items()):
        more = (*skips, convolution.index, norm.index)
        skips = more if objective.cost(graph, Plan(skips=more)) >= final else skips
    return tuple(sorted(skips))


class Search:
    """Removes what has the lowest score for the price that it saves, until `objective` fits.

    Widths are multiples of `round_to`, and every plan has `skips`.
    """

    def __init__(
        self,
        graph: Prunable,
        objective: Objective | Largest,
        round_to: int,
        skips: tuple[int, ...] = (),
    ) -> None:
        self._graph, self._skips = graph, skips
        self._space = SearchSpace(graph, objective, round_to, skips)

    def floor(self) -> float:
        """The lowest cost that can be reached."""
        return self._space.floor(self._space.steps)

    def smallest(self) -> Plan:
        """The plan that costs that."""
        scores, start = Scores(np.zeros(self._graph.size), {}), Plan()
        search = _Greedy(self._space, scores, start.keep(self._graph), start, 0)
        return search.plan(*self._space.smallest(self._space.steps))

    def choose(
        self,
        scores: Scores,
        target: float,
        final: float,
        start: Plan,
        slack: float = math.inf,
    ) -> Plan:
        """Extends `start` until the graph costs at most `target`, or nothing more can go.

        `final` is the budget of the whole run, of which the target may be only a stage. A
        stage removes a part of what the whole way would, so that it never rules the budget out.
        That ends within `slack` under it, where a few attempts find widths that allow that.
        """
        search = _Greedy(self._space, scores, start.keep(self._graph), start, final)
        outcomes: list[tuple[tuple[bool, float], np.ndarray, np.ndarray]] = []
        waiting, tried = deque([search.least]), {search.least.tobytes()}
        while waiting and len(outcomes) < ATTEMPTS:
            least = waiting.popleft()
            counts, present = search.descend(final, least)
            counts = search.give_back(counts, present, final)
            cost = self._space.cost(counts, present)
            outcomes.append(((cost <= final, cost), counts, present))
            if final - slack <= cost <= final:
                break
            if cost <= final:
                new = {x.tobytes(): x for x in search.retreats(least, counts, present, slack)}
                waiting += [x for key, x in new.items() if key not in tried]
                tried.update(new)
        _, counts, present = max(outcomes, key=lambda outcome: outcome[0])
        if target > final:
            counts, present = search.descend(target, np.append(counts, present[:-1]))
        return replace(search.plan(counts, present), skips=self._skips)


class _Greedy:
    """One greedy search. Its options are to thin a family, or to remove a branch.

    Arrays over the options have the families first, and then the branches.

    Attributes:
        least: For each option, what must be left: a family's units, or 1 for a branch that stays.
    """

    def __init__(
        self, space: SearchSpace, scores: Scores, keep: np.ndarray, start: Plan, final: float
    ) -> None:
        self._space, self._final, self._adds_up = space, final, scores.add_up
        unit_scores = np.bincount(space.units, scores.channels)
        self._alive = np.bincount(space.units, ~keep) == 0
        # Each family's surviving units, the best first, and the running sum of their scores.
        queues = [members[self._alive[members]] for members in space.families]
        self._queues = [q[np.argsort(-unit_scores[q], kind="stable")] for q in queues]
        self._totals = [np.concatenate([[0], np.cumsum(unit_scores[q])]) for q in self._queues]
        self._first = np.array([len(queue) for queue in queues], int)
        cut = {cut.key for cut in start.cuts}
        self._present = np.array([*(branch.key not in cut for branch in space.branches), True])
        self._branch_scores = np.array([scores.branches.get(b.key, 0.0) for b in space.branches])
        self._fine = space.fast_steps if space.floor(space.fast_steps) <= final else space.steps
        self.least = np.append(np.minimum(self._first, self._fine), [0] * len(space.branches))
        self.least = self.least.astype(int)

    def retreats(
        self, least: np.ndarray, counts: np.ndarray, present: np.ndarray, slack: float
    ) -> list[np.ndarray]:
        """Copies of `least` that each rule out one step which saved more than `slack`."""
        larger = self._larger(counts)
        saved = self._space.cost_saved(counts, self._present, larger - counts)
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
        lost = np.array([t[n] - t[m] for t, n, m in pairs])
        # Gradients hold for small changes; what is left of a layer matters more as it thins.
        return lost if self._adds_up else lost * self._first / np.maximum(smaller, 1)

    def descend(self, target: float, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The counts and the flags of a network that fits `target`, if one does within `least`."""
        space, fine = self._space, self._fine
        counts, present = self._first.copy(), self._present.copy()
        allowed = np.append(np.ones(len(counts)), 1 - least[len(counts) :])
        while (cost := space.cost(counts, present)) > target:
            steps = np.maximum(space.steps_at(counts), fine)
            smaller = np.maximum((counts - 1) // steps * steps, least[: len(counts)])
            saved = space.price_saved(counts, present, smaller) * allowed
            # A choice that goes far beyond the run's budget gives up accuracy for nothing.
            smallest = np.maximum(space.cost_saved(counts, present, fine), 1)
            saved *= np.minimum(1, (cost - self._final) / smallest) ** 2
            if not (options := np.flatnonzero(saved > 0)).size:
                break
            lost = np.concatenate([self._lost(counts, smaller), self._branch_scores])
            best = int(options[np.argmin(lost[options] / saved[options])])
            if best >= len(counts):
                present[best - len(counts)] = False
                continue
            # A large block is taken only as far as the target needs.
            while counts[best] > smaller[best] and space.cost(counts, present) > target:
                counts[best] = (counts[best] - 1) // fine[best] * fine[best]
        return counts, present

    def give_back(self, counts: np.ndarray, present: np.ndarray, target: float) -> np.ndarray:
        """Spends what the last step saved beyond the target on the best of what went before it."""
        space = self._space
        while True:
            larger = self._larger(counts)
            prices = space.cost_saved(counts, present, larger - counts)[: len(counts)]
            options = np.flatnonzero(prices > 0)
            worth = self._lost(larger, counts)[options] / prices[options]
            for family in options[np.argsort(-worth, kind="stable")]:
                trial = np.where(np.arange(len(counts)) == family, larger, counts)
                if space.cost(trial, present) <= target:
                    counts = trial
                    break
            else:
                return counts

    def plan(self, counts: np.ndarray, present: np.ndarray) -> Plan:
        alive = self._alive.copy()
        for queue, count in zip(self._queues, counts, strict=True):
            alive[queue[count:]] = False
        pairs = zip(self._space.branches, present, strict=False)
        cuts = [Cut(*branch.key) for branch, kept in pairs if not kept]
        return Plan.keeping(alive[self._space.units], cuts)
