"""The statistics that batch norm meets in the user's data."""

from typing import Any, NamedTuple

import keras
import numpy as np

from keras_prunetrain.backends import forward_kernels, moments_at, sum_over_workers, worker_count
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.judging.doubt import doubting
from keras_prunetrain.judging.examples import Examples
from keras_prunetrain.policy.plan import Prunable

# They are taken from this many images or sequences, or from that many plain vectors.
EXAMPLES, VECTORS = 64, 512


class Moments(NamedTuple):
    """Of each channel that enters `norm`. `batches` has this worker's, by batch and call."""

    norm: Any
    mean: np.ndarray
    variance: np.ndarray
    batches: np.ndarray


def training_norms(graph: Prunable) -> list[Any]:
    """The batch norms that will use each batch's statistics."""
    norms = (x for x in graph.layers if isinstance(x, keras.layers.BatchNormalization))
    return list({id(norm): norm for norm in norms if norm.trainable}.values())


def pooled_moments(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The mean and the variance of equal batches taken together, from each one's own."""
    return np.array([means.mean(0), variances.mean(0) + means.var(0)])


def measure_moments(
    graph: Prunable,
    norms: list[Any],
    examples: Examples,
    size: int,
    is_fast: bool,
    training: bool,
    like: list[Moments] | None = None,
    effort: int = 1,
) -> list[Moments]:
    """In batches of `size`. All workers must call it.

    With `training`, each norm passes on what the batch's own statistics make of its input. With
    `like`, it passes on what it would if its input still had those moments. `effort` multiplies
    the number of examples.
    """
    if not norms:
        return []
    pool, strategy = examples.pool, strategy_of(graph.model)
    count = EXAMPLES if all(len(x.size) > 2 for x in graph.flat.inputs) else VECTORS
    # In proportion to what each stands for, as training's batches will be.
    chances = examples.factors
    keys = np.random.default_rng(0).exponential(size=len(examples)) / (
        1 if chances is None else chances
    )
    chosen = examples.indices[np.argsort(keys)][: effort * count]
    size = min(max(size, 8), len(chosen))
    inputs = (x for x, *_ in pool.batches(chosen[: len(chosen) // size * size], size))
    with (
        doubting("the model can't be run outside its training step"),
        forward_kernels(graph, is_fast),
    ):
        each = moments_at(
            graph, norms, inputs, training, [x.batches for x in like] if like else None
        )
    found = []
    for norm, batches in zip(norms, each, strict=True):
        if not batches.size:  # It is called only in training.
            continue
        own = pooled_moments(*np.moveaxis(np.concatenate(batches), 1, 0))
        mean, variance = sum_over_workers(strategy, own) / worker_count(strategy)
        found.append(Moments(norm, mean, variance, batches))
    return found


def steadied(found: list[Moments]) -> list[tuple[Any, np.ndarray]]:
    """Values that give each batch norm the data's statistics, and leave its function as it is.

    The first step turns to each batch's own statistics, which would otherwise change the features.
    """
    values = []
    for norm, mean, variance, _ in (each for each in found if each.norm.center):
        gamma = norm.gamma.numpy() if norm.scale else 1
        slope = gamma / np.sqrt(norm.moving_variance.numpy() + norm.epsilon)
        offset = norm.beta.numpy() + slope * (mean - norm.moving_mean.numpy())
        values += [(norm.moving_mean, mean), (norm.beta, offset)]
        if norm.scale:
            scale = slope * np.sqrt(variance + norm.epsilon)
            values += [(norm.moving_variance, variance), (norm.gamma, scale)]
    return values


def followed(before: list[Moments], after: list[Moments]) -> list[tuple[Any, np.ndarray]]:
    """Statistics with which each norm gives, for inputs like `after`, what it gave `before`."""
    values = []
    for old, new in zip(before, after, strict=True):
        norm = old.norm
        ratio = (new.variance + norm.epsilon) / (old.variance + norm.epsilon)
        mean = new.mean + (norm.moving_mean.numpy() - old.mean) * np.sqrt(ratio)
        variance = (norm.moving_variance.numpy() + norm.epsilon) * ratio - norm.epsilon
        values += [(norm.moving_mean, mean), (norm.moving_variance, np.maximum(variance, 0))]
    return [(variable, value.astype(variable.dtype)) for variable, value in values]
