"""The pools of a `fit`: as much of its data as can be reached, and kept in memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from keras_prunetrain.backends import SPARE_BATCHES, Feed
from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.internals import adapters
from keras_prunetrain.judging.doubt import Doubt, doubting
from keras_prunetrain.judging.pool import (
    KEPT_BYTES,
    Batch,
    Pool,
    as_batch,
    bytes_of,
    form_of,
    size_of,
)


def training_pool(spec: FitSpec, feed: Feed | None, size: int) -> Pool:
    """For draws of up to `size`. A stream's first batches are trained on later like any others.

    Once training has begun there is no `feed`, and only the driver can read those again.
    """
    if isinstance(source := spec.training, Pool):
        return source
    if (arrays := adapters.arrays_in(source)) is not None:
        return Pool.of_arrays(arrays)
    # If Keras shuffles its batches, the first ones are from all over already.
    if (indexed := adapters.batches_by_index(source)) and not indexed[2]:
        return across_batches(*indexed[:2], size)
    if feed is None:
        return _replayed(spec, size)
    parts, is_epoch = feed.preview(size, spec.steps, KEPT_BYTES)
    return Pool.of_batches(parts, 1.0 if is_epoch and spec.is_all_data else None)


def _replayed(spec: FitSpec, size: int) -> Pool:
    if spec.first_epoch is None:
        raise Doubt("the data's first batches can't be read again")
    taken, weight = list[Batch](), 0
    for batch in map(as_batch, spec.first_epoch):
        if weight > KEPT_BYTES * (1 if size <= 0 else 4) or len(taken) == SPARE_BATCHES:
            return Pool.of_batches(taken, None)
        taken.append(batch)
        size, weight = size - size_of(batch), weight + bytes_of(batch)
    return Pool.of_batches(taken, 1.0)


def across_batches(length: int, batch_at: Callable[[int], Any], size: int) -> Pool:
    """Each batch may be of one class, so it takes more of them than `size` needs."""
    taken: dict[int, Batch] = {}
    count = weight = 0
    for index in np.random.default_rng(0).permutation(length).tolist():
        if weight > KEPT_BYTES * (1 if count >= size else 4) or count > 8 * size:
            break
        taken[index] = batch = as_batch(batch_at(index))
        count, weight = count + size_of(batch), weight + bytes_of(batch)
    return Pool.of_batches([taken[index] for index in sorted(taken)], len(taken) / length)


def validation_pool(spec: FitSpec, like: Batch, most: int) -> Pool | None:
    """With the types and the class weights of the training batch `like`, if it has its shapes."""
    # A generator's batches would be missing from the user's own validation.
    if spec.validation is None or isinstance((given := spec.validation())["x"], Iterator):
        return None
    with doubting("the validation data can't be read"):
        pool = Pool.of_validation(given, most)
    if pool.shapes is not None or form_of(pool.take(np.arange(1))[:2]) != form_of(like[:2]):
        return None

    def conformed(data: Any, first: int, count: int) -> Any:
        *others, labels, weights = data
        if weights is None and spec.class_weight:
            weights = adapters.class_weights(labels, spec.class_weight)
        if form_of(weights) != form_of(like[2]):
            weights = [np.ones((count, *x.shape[1:])) for x in leaves(like[2])]
        pairs = zip(leaves((*others, labels, weights)), leaves(like[first:]), strict=True)
        return filled(like[first:], [x.astype(model.dtype) for x, model in pairs])

    return replace(
        pool,
        take=lambda indices: conformed(pool.take(indices), 0, len(indices)),
        targets=lambda indices: conformed(pool.targets(indices), 1, len(indices)),
    )
