"""The examples that moves are fitted to and judged on."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from keras_prunetrain.backends import Feed
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.example import leaves
from keras_prunetrain.internals.trainer import overrides
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.examples import FOLDS, Draw, Examples
from keras_prunetrain.judging.labels import Classes, has_a_trend
from keras_prunetrain.judging.pool import (
    Batch,
    Pool,
    bytes_of,
)
from keras_prunetrain.judging.sources import training_pool, validation_pool
from keras_prunetrain.policy.plan import Prunable

# The labels that are read to find the rare classes, unless few examples take more.
LABEL_BYTES = 2**23
# A class with fewer examples than this is barely covered.
FEW = 8
# The share of the loss that a stream's first batches may leave uncovered.
UNCOVERED = 0.05
# The inputs of this many examples are searched for a trend, each in that many places.
TREND_EXAMPLES, TREND_COLUMNS = 1024, 64


class Sample:
    """Draws across the training data where that can be indexed, and else from its first batches.

    Every class and every size of weight gets its share of a draw, so that a rare one with a large
    weight is never left out.

    Args:
        graph: The model's.
        feed: The training batches, if none has been taken yet.
        spec: The `fit`'s.
        size: The most examples that will be asked for.
    """

    def __init__(self, graph: Prunable, feed: Feed | None, spec: FitSpec, size: int) -> None:
        self._graph, self._feed, self._spec, self.size = graph, feed, spec, size

    def training_batches(self, count: int, size: int) -> Iterator[tuple[Batch, float]]:
        """Like training's, each with its mean weight: the heaviest, then some from all over."""
        indices, _, weights = self._candidates
        places = np.arange(len(indices))
        places = np.random.default_rng(0).permutation(places) if self.pool.is_shuffled else places
        size = min(size, len(places))
        batches = places[len(places) % size :].reshape(-1, size)
        means = np.ones(len(batches)) if weights is None else weights[batches].mean(1)
        heaviest = np.argsort(-means, kind="stable")[: count // 4]
        others = np.linspace(0, len(batches) - 1, count - len(heaviest)).astype(int)
        for index in (*heaviest, *others):
            yield self.pool.take(indices[batches[index]]), means[index]

    @cached_property
    def pool(self) -> Pool:
        return training_pool(self._spec, self._feed, self.size)

    @cached_property
    def _candidates(self) -> tuple[np.ndarray, Classes, np.ndarray | None]:
        """The examples whose labels were read, their classes, and any weight for each of them."""
        pool = self.pool
        if pool.shapes is not None:
            raise Doubt("the examples differ in shape")
        each = max(bytes_of(pool.targets(np.arange(1))), 8)
        count = min(pool.count, max(self.size, LABEL_BYTES // each))
        indices = np.sort(np.random.default_rng(0).choice(pool.count, count, replace=False))
        labels, weights = pool.targets(indices)
        is_single = all(w.size == count for w in leaves(weights))
        single = sum((w.ravel() for w in leaves(weights)), np.zeros(count))
        if weights is None:
            single += 1
        return indices, Classes.of(labels, self._graph), single if is_single else None

    @property
    def mean_weight(self) -> float:
        weights = self._candidates[2]
        return 1.0 if weights is None else float(weights.mean())

    @property
    def lacks_classes(self) -> bool:
        return not self._candidates[1].counts(self._candidates[2]).all()

    @cached_property
    def is_ordered(self) -> bool:
        """Whether training's batches differ from one stretch of an epoch to the next."""
        pool = self.pool
        if pool.is_shuffled:
            return False
        indices, classes, _ = self._candidates
        # Among very many classes, chance alone leaves most out.
        expected = min(classes.total, len(indices) / 2)
        if pool.share != 1 and classes.total and (classes.counts() > 0).sum() < expected / 2:
            return True
        spread = np.unique(np.linspace(0, pool.count - 1, TREND_EXAMPLES).astype(int))
        columns = [list(map(_columns, leaves(batch[:2]))) for batch in pool.batches(spread, 32)]
        numbers = (np.concatenate(each) for each in zip(*columns, strict=True))
        return classes.have_a_trend(len(indices)) or any(map(has_a_trend, numbers))

    def draw(self, wanted: int) -> Draw:
        """About that many examples. A smaller draw is a part of a larger one."""
        indices, _, weights = self._candidates
        graph = self._graph
        is_weighable = weights is not None and not (
            overrides(graph.model, "compute_loss")
            or any(len(x.size) > 2 for x in graph.flat.outputs)
        )
        strata = self._strata(wanted) if is_weighable else np.zeros(len(indices), int)
        sizes = np.bincount(strata)
        mass = np.bincount(strata, weights if is_weighable else None)
        shares = (mass / (mass.sum() or 1) + (mass > 0) / max((mass > 0).sum(), 1)) / 2
        quotas = (
            np.where(mass > 0, sizes, 0) if wanted >= len(indices) else np.ceil(wanted * shares)
        )

        order = np.lexsort((np.random.default_rng(1).random(len(strata)), strata))
        ranks = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[strata[order]]
        is_drawn = ranks < quotas[strata[order]]
        drawn, ranks = order[is_drawn], ranks[is_drawn]

        def examples(places: np.ndarray) -> Examples:
            own = strata[places]
            factors = sizes[own] / np.bincount(own)[own]
            return Examples(
                self.pool, indices[places], factors / factors.mean() if is_weighable else None
            )

        # The first of a class is never held out, as nothing could be learnt of it then.
        folds = np.where(ranks > 0, np.cumsum(ranks > 0) % FOLDS, -1)
        if (folds >= 0).sum() < 2 * FOLDS:
            raise Doubt("there are too few examples to judge it by")
        whole = examples(drawn)
        if self.pool.share != 1 and (held := self._check_coverage(whole)) is not None:
            return Draw(whole, [(whole, held)])
        return Draw(
            whole,
            [(examples(drawn[folds != i]), examples(drawn[folds == i])) for i in range(FOLDS)],
        )

    def _strata(self, wanted: int) -> np.ndarray:
        """A number for each candidate, which stands for its class and the octave of its weight."""
        indices, classes, weights = self._candidates
        assert weights is not None
        octaves = np.log2(np.maximum(weights, 1e-30)).round().astype(int)
        for keys in (classes.rarest(len(indices)) * 1000 + octaves, octaves):
            if (strata := np.unique(keys, return_inverse=True)[1]).max() < wanted:
                return strata
        return np.zeros(len(indices), int)

    def _check_coverage(self, drawn: Examples) -> Examples | None:
        """Raises if the pool is unlike the data. Returns validation examples, if there are any."""
        held, needed = self._validation, None
        if held is not None:
            order = np.random.default_rng(0).permutation(held.count)[: 4 * self.size]
            needed = Classes.of(held.targets(order)[0], self._graph)
        if self._misses_classes(needed):
            raise Doubt("the first batches have few or no examples of some classes")
        if held is not None:
            order = order[: max(len(drawn) // 2, 2 * FOLDS)]
            return Examples(held, order, None if drawn.factors is None else np.ones(len(order)))
        if self.pool.share is None and self.is_ordered:
            raise Doubt("the data is in some order, so its first batches may be unlike the rest")
        return None

    def _misses_classes(self, needed: Classes | None) -> bool:
        """Without the validation data's classes, all of the model's are `needed`."""
        _, classes, weights = self._candidates
        if not classes.total:
            return False
        counts, mass = classes.counts(), classes.counts(weights)
        missing = counts == 0
        if needed is not None and needed.total == classes.total:
            missing &= needed.counts() > 0
        if missing.any() and weights is not None and np.ptp(weights):
            return True  # However rare it is, its weight may make up for that.
        # Where weights do, a few examples can't stand for a class.
        excess = np.maximum(mass / (mass.sum() or 1) - counts / max(counts.sum(), 1), 0)
        return bool(missing.mean() + excess[counts < FEW].sum() > UNCOVERED)

    @cached_property
    def _validation(self) -> Pool | None:
        return validation_pool(self._spec, self.pool.take(np.arange(1)), 4 * self.size)


def _columns(array: np.ndarray) -> np.ndarray:
    """A few numbers of each example."""
    if array.dtype.kind not in "biuf":
        return np.zeros((len(array), 0))
    flat = array.reshape(len(array), -1)
    return flat[:, :: 1 + flat.shape[1] // TREND_COLUMNS].astype(float)
