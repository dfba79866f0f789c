"""The statistics that batch norm meets in the user's data."""

from typing import Any, NamedTuple

import keras
import numpy as np

from keras_prunetrain.backends import forward_kernels, moments_at, sum_over_workers, worker_count
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.judging.doubt import doubting
from keras_prunetrain.judging.examples import Draw
from keras_prunetrain.policy.plan import Prunable

# They are taken from this many images or sequences, or from that many plain vectors.
EXAMPLES, VECTORS = 128, 512


class Moments(NamedTuple):
    """Of each channel that enters `norm`."""

    norm: Any
    mean: np.ndarray
    variance: np.ndarray


def training_norms(graph: Prunable) -> list[Any]:
    """The batch norms that will use each batch's statistics."""
    norms = (x for x in graph.layers if isinstance(x, keras.layers.BatchNormalization))
    return list({id(norm): norm for norm in norms if norm.trainable}.values())


def pooled_moments(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The mean and the variance of equal batches taken together, from each one's own."""
    return np.array([means.mean(0), variances.mean(0) + means.var(0)])


def measure_moments(
    graph: Prunable, norms: list[Any], draw: Draw, size: int, is_fast: bool, training: bool
) -> list[Moments]:
    """In batches of `size`. All workers must call it.

    With `training`, each norm passes on what the batch's own statistics make of its input.
    """
    pool, strategy = draw.whole.pool, strategy_of(graph.model)
    count = EXAMPLES if all(len(x.size) > 2 for x in graph.flat.inputs) else VECTORS
    # In proportion to what each stands for, as training's batches will be.
    chances = draw.whole.factors
    keys = np.random.default_rng(0).exponential(size=len(draw.whole)) / (
        1 if chances is None else chances
    )
    chosen = draw.whole.indices[np.argsort(keys)][:count]
    size = min(max(size, 8), len(chosen))
    inputs = (x for x, *_ in pool.batches(chosen[: len(chosen) // size * size], size))
    with (
        doubting("the model can't be run outside its training step"),
        forward_kernels(graph, is_fast),
    ):
        each = moments_at(graph, norms, inputs, training)
    found = []
    for norm, batches in zip(norms, each, strict=True):
        if not batches.size:  # It is called only in training.
            continue
        own = pooled_moments(*np.moveaxis(batches, 1, 0))
        found.append(Moments(norm, *(sum_over_workers(strategy, own) / worker_count(strategy))))
    return found
