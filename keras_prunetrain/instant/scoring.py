"""What a preview's networks score on the user's own metric, straight after their cut."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.head import find_head
from keras_prunetrain.instant.data import first_batch
from keras_prunetrain.judging.doubt import Doubt, doubting
from keras_prunetrain.judging.metric import Reading, read_metric
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.settings import Settings
from keras_prunetrain.surgery.copies import scoring_copy
from keras_prunetrain.training.engine import Engine

# The metric is taken on a third of the examples, and on at most this many.
SCORED = 1024
# A new head is fitted as in a run of this many epochs.
ASSUMED_EPOCHS = 6


def split(pool: Pool) -> tuple[Pool, Pool]:
    """The examples to fit to, and those to score."""
    order = np.random.default_rng(0).permutation(pool.count)
    scored, fitted = np.split(order, [min(pool.count // 3, SCORED)])
    return pool.part(fitted), pool.part(scored)


def before_first_step(
    model: Any, pool: Pool, settings: Settings, epochs: int = ASSUMED_EPOCHS
) -> Engine:
    """A run's start, on a copy: any new head is fitted, and the images may shrink."""
    copy, batch, size = scoring_copy(model, "adam"), first_batch(pool), 32
    steps = max(pool.count // size, 1)
    spec = FitSpec(
        batch, size, range(epochs), steps, False, training=replace(pool, is_shuffled=True)
    )
    with warnings.catch_warnings(action="ignore"):  # They are about a `fit`.
        engine = Engine(copy, replace(settings, verbose=False), spec)
        engine.open_epoch()
    return engine


def metric_of(graph: Prunable, plan: Plan, pool: Pool) -> Reading:
    """That of what `plan` leaves. The weights must silence it already."""
    if (head := find_head(graph)) is not None and head.is_surely_new:
        raise Doubt("the head is untrained and couldn't be fitted")
    with doubting("the model can't be scored on `data`"):
        reading = read_metric(graph.model, {}, pool, cut=(graph, plan))
    if reading is None:
        raise Doubt("the model was compiled without `metrics`")
    return reading
