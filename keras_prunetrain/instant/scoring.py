"""A preview's networks, cut by the user's data and scored on their metric with no training."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from keras_prunetrain.fit_spec import FitSpec
from keras_prunetrain.graph.head import find_head
from keras_prunetrain.graph.trained import has_been_trained
from keras_prunetrain.instant.data import first_batch
from keras_prunetrain.instant.planning import Planner
from keras_prunetrain.judging.doubt import Doubt, doubting
from keras_prunetrain.judging.metric import Reading, read_metric
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.measuring.bench import planned_copy
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.redundancy.cutting import Redundancy
from keras_prunetrain.redundancy.examples import CutExamples
from keras_prunetrain.settings import DEFAULT_FLOPS, Settings
from keras_prunetrain.surgery.assigning import assigning
from keras_prunetrain.surgery.copies import scoring_copy
from keras_prunetrain.training.engine import Engine

# With fewer examples, `data` gives only the shapes.
FEWEST_EXAMPLES = 48
# The metric is taken on a third of the examples, and on at most this many.
SCORED = 1024
# A new head is fitted as in a run of this many epochs.
ASSUMED_EPOCHS = 6


class Network(NamedTuple):
    """One row of a preview, before it is timed."""

    budget: dict[str, Any]
    model: Any
    metric: Reading | None = None


def cut_by_data(
    model: Any,
    graph: Prunable,
    budgets: Sequence[dict[str, Any]],
    each: list[Settings],
    where: tuple[Runtime, bool],
    pool: Pool,
    scored: Pool | None,
) -> tuple[list[Network], str]:
    """One pass over the data serves every budget. Also returns a line on the metric."""
    given = each[0].pretrained if each else None
    if not (has_been_trained(graph) if given is None else given):
        raise Doubt("the model is untrained")
    if pool.count < FEWEST_EXAMPLES:
        raise Doubt(f"`data` has under {FEWEST_EXAMPLES} examples")
    dense, smaller = None, list[Network]()
    try:
        if pool.targets(np.arange(1))[0] is None:
            raise Doubt("`data` has no labels")
        if not model.compiled:
            raise Doubt("the model isn't compiled")
        pool, scored = _split(pool) if scored is None else (pool, scored)
        graph, smaller = _as_a_run_starts(model, each, pool, scored)
        dense = _metric_of(graph, Plan(), scored)
        note = (
            f"{dense.name} is straight after the cut, on {scored.count:,} examples that nothing "
            "was fitted to. Training usually wins some of a loss back."
        )
    except Doubt as doubt:
        smaller, note = [], f"No metric is shown, as {doubt}."
    where[0].settle(lambda: planned_copy(graph, Plan()))
    redundancy = Redundancy(graph, CutExamples.of_pool(graph, pool, is_thorough=True), True)
    networks = [Network({}, planned_copy(graph, Plan()), dense)]
    for budget, settings in zip(budgets, each, strict=True):
        trial = Planner(graph, settings, *where).by_redundancy(redundancy)
        with assigning(graph.model, trial.values, undoes=True):
            metric = _metric_of(graph, trial.plan, scored) if dense and scored else None
            networks.append(Network(budget, planned_copy(graph, trial.plan), metric))
    return [*networks, *smaller], note


def _as_a_run_starts(
    model: Any, each: list[Settings], pool: Pool, scored: Pool
) -> tuple[Prunable, list[Network]]:
    """The graph of a copy with any new head fitted, and the one with smaller images if any."""
    shares = [x.target_flops or (DEFAULT_FLOPS if x.target_latency else 1) for x in each]
    settings = replace(each[0] if each else Settings(), target_size=None, target_latency=None)
    engine = before_first_step(model, pool, replace(settings, target_flops=min(shares, default=1)))
    if not engine.architecture.was_resized:
        return engine.policy.graph, []
    graph = engine.policy.graph
    metric = _metric_of(graph, Plan(), scored)
    smaller = Network({"lower_resolution": True}, planned_copy(graph, Plan()), metric)
    return before_first_step(model, pool, replace(settings, target_flops=1)).policy.graph, [smaller]


def _split(pool: Pool) -> tuple[Pool, Pool]:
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


def _metric_of(graph: Prunable, plan: Plan, pool: Pool) -> Reading:
    """That of what `plan` leaves. The weights must silence it already."""
    if (head := find_head(graph)) is not None and head.is_surely_new:
        raise Doubt("the head is untrained and couldn't be fitted")
    with doubting("the model can't be scored on `data`"):
        reading = read_metric(graph.model, {}, pool, cut=(graph, plan))
    if reading is None:
        raise Doubt("the model was compiled without `metrics`")
    return reading
