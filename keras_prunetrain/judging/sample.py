"""The examples that moves are fitted to and judged on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends import Feed
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.internals import adapters
from keras_prunetrain.internals.trainer import overrides
from keras_prunetrain.judging.doubt import Doubt, doubting
from keras_prunetrain.judging.labels import Classes, has_a_trend
from keras_prunetrain.judging.pool import (
    KEPT_BYTES,
    Batch,
    Pool,
    as_batch,
    bytes_of,
    form_of,
    rows,
    size_of,
)
from keras_prunetrain.policy.plan import Prunable

# A move is fitted to all but one of this many parts, and judged on that.
FOLDS = 4
# The labels that are read to find the rare classes, unless few examples take more.
LABEL_BYTES = 2**23
# A class with fewer examples than this is barely covered.
FEW = 8
# The share of the loss that a stream's first batches may leave uncovered.
UNCOVERED = 0.05
# The inputs of this many examples are searched for a trend, each in that many places.
TREND_EXAMPLES, TREND_COLUMNS = 1024, 64


@dataclass(frozen=True, eq=False)
class Examples:
    """Some of a pool's examples.

    Attributes:
        factors: What each one's weight is multiplied by, so that they stand for the whole pool.
            `None` where the loss takes no weight for each example.
    """

    pool: Pool
    indices: np.ndarray
    factors: np.ndarray | None

    def __len__(self) -> int:
        return len(self.indices)

    def chunks(self, size: int) -> Iterator["Examples"]:
        """Of one size, which spares JAX compilations. What fills up the last has no weight."""
        count = len(self)
        places = np.arange(size * math.ceil(count / size))
        order = np.resize(np.random.default_rng(0).permutation(count), len(places))
        for own in np.split(places, len(places) // size):
            scale, factors = (own < count) * len(places) / count, self.factors
            yield Examples(
                self.pool,
                self.indices[order[own]],
                None if factors is None else factors[order[own]] * scale,
            )

    def targets(self) -> tuple[Any, Any]:
        """Their labels and their weights."""
        labels, weights = self.pool.targets(self.indices)
        if (factors := self.factors) is None:
            return labels, weights
        if weights is None:
            return labels, factors.astype("float32")
        scaled = [(w * factors.reshape(w.shape)).astype("float32") for w in leaves(weights)]
        return labels, filled(weights, scaled)

    def batch(self) -> Batch:
        return self.pool.take(self.indices)[0], *self.targets()


@dataclass(frozen=True)
class Draw:
    """`whole` is all that was drawn. Each of the `folds` has examples to fit to, and to judge."""

    whole: Examples
    folds: list[tuple[Examples, Examples]]


class Sample:
    """Draws across the training data where that can be indexed, and else from its first batches.

    Those are trained on later like any others. Every class and every size of weight gets its share
    of a draw, so that a rare one with a large weight is never left out.

    Args:
        graph: The model's.
        feed: The training batches, of which none has been taken.
        spec: The `fit`'s.
        size: The most examples that will be asked for.
    """

    def __init__(self, graph: Prunable, feed: Feed, spec: FitSpec, size: int) -> None:
        self._graph, self._feed, self._spec, self.size = graph, feed, spec, size

    def training_batches(self, count: int, size: int) -> Iterator[tuple[Batch, float]]:
        """Like training's, each with its mean weight: the heaviest, then some from all over."""
        indices, _, weights = self._candidates
        places = np.arange(len(indices))
        places = np.random.default_rng(0).permutation(places) if self._pool.is_shuffled else places
        size = min(size, len(places))
        batches = places[len(places) % size :].reshape(-1, size)
        means = np.ones(len(batches)) if weights is None else weights[batches].mean(1)
        heaviest = np.argsort(-means, kind="stable")[: count // 4]
        others = np.linspace(0, len(batches) - 1, count - len(heaviest)).astype(int)
        for index in (*heaviest, *others):
            yield self._pool.take(indices[batches[index]]), means[index]

    @cached_property
    def _pool(self) -> Pool:
        source = self._spec.training
        if isinstance(source, Pool):
            return source
        if (arrays := adapters.arrays_in(source)) is not None:
            return Pool.of_arrays(arrays)
        if (indexed := adapters.batches_by_index(source)) and not indexed[2]:
            return self._across_batches(*indexed[:2])
        parts, is_epoch = self._feed.preview(self.size, self._spec.steps, KEPT_BYTES)
        return Pool.of_batches(parts, 1.0 if is_epoch and self._spec.is_all_data else None)

    def _across_batches(self, length: int, batch_at: Any) -> Pool:
        taken: dict[int, Batch] = {}
        count = weight = 0
        for index in np.random.default_rng(0).permutation(length).tolist():
            if (
                weight > (KEPT_BYTES if count >= self.size else 4 * KEPT_BYTES)
                or count > 8 * self.size
            ):
                break
            taken[index] = batch = as_batch(batch_at(index))
            count, weight = count + size_of(batch), weight + bytes_of(batch)
        return Pool.of_batches([taken[index] for index in sorted(taken)], len(taken) / length)

    @cached_property
    def _candidates(self) -> tuple[np.ndarray, Classes, np.ndarray | None]:
        """The examples whose labels were read, their classes, and any weight for each of them."""
        pool = self._pool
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
        pool = self._pool
        if pool.is_shuffled:
            return False
        indices, classes, _ = self._candidates
        if pool.share != 1 and classes.total and (classes.counts() == 0).mean() > 0.5:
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
                self._pool, indices[places], factors / factors.mean() if is_weighable else None
            )

        # The first of a class is never held out, as nothing could be learnt of it then.
        folds = np.where(ranks > 0, np.cumsum(ranks > 0) % FOLDS, -1)
        if (folds >= 0).sum() < 2 * FOLDS:
            raise Doubt("there are too few examples to judge it by")
        whole = examples(drawn)
        if self._pool.share != 1 and (held := self._check_coverage(whole)) is not None:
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
        _, classes, weights = self._candidates
        held, counts = self._validation, classes.counts()
        if classes.total:
            missing = counts == 0
            needed = (
                classes if held is None else Classes.of(held[0].targets(held[1])[0], self._graph)
            )
            if held is not None and needed.total == classes.total:
                missing &= needed.counts() > 0
            mass = classes.counts(weights)
            # Where weights make up for a class's rarity, a few examples can't stand for it.
            excess = np.maximum(mass / (mass.sum() or 1) - counts / max(counts.sum(), 1), 0)
            if missing.mean() + excess[counts < FEW].sum() > UNCOVERED:
                raise Doubt("the first batches have few or no examples of some classes")
        if held is not None:
            indices = held[1][: max(len(drawn) // 2, 2 * FOLDS)]
            return Examples(
                held[0], indices, None if drawn.factors is None else np.ones(len(indices))
            )
        if self._pool.share is None and self.is_ordered:
            raise Doubt("the data is in some order, so its first batches may be unlike the rest")
        return None

    @cached_property
    def _validation(self) -> tuple[Pool, np.ndarray] | None:
        """Examples in a random order, with the form and the class weights of training's."""
        if self._spec.validation is None or isinstance(
            (given := self._spec.validation())["x"], Iterator
        ):
            return None  # A generator's batches would be missing from the user's own validation.
        with doubting("the validation data can't be read"):
            pool = Pool.of_validation(given, 4 * self.size)
        like, class_weight = self._pool.take(np.arange(1)), self._spec.class_weight
        if pool.shapes is not None or form_of(pool.take(np.arange(1))[:2]) != form_of(like[:2]):
            return None

        def conformed(data: Any, first: int) -> Any:
            *others, labels, weights = data
            count = size_of(data)
            if weights is None and class_weight:
                weights = adapters.class_weights(labels, class_weight)
            if form_of(weights) != form_of(like[2]):
                weights = keras.tree.map_structure(_ones, rows(like[2], np.zeros(count, int)))
            pairs = zip(leaves((*others, labels, weights)), leaves(like[first:]), strict=True)
            return filled(like[first:], [x.astype(model.dtype) for x, model in pairs])

        own = replace(
            pool,
            take=lambda indices: conformed(pool.take(indices), 0),
            targets=lambda indices: conformed(pool.targets(indices), 1),
        )
        return own, np.random.default_rng(0).permutation(pool.count)[: 4 * self.size]


def _ones(array: np.ndarray | None) -> np.ndarray | None:
    return None if array is None else np.ones_like(array)


def _columns(array: np.ndarray) -> np.ndarray:
    """A few numbers of each example."""
    if array.dtype.kind not in "biuf":
        return np.zeros((len(array), 0))
    flat = array.reshape(len(array), -1)
    return flat[:, :: 1 + flat.shape[1] // TREND_COLUMNS].astype(float)
