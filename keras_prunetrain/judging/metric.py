"""The model's first validation metric at any moment of a `fit`, and how far chance may move it."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_prunetrain.backends import sum_over_workers, worker_index
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.metrics import first_metric, higher_is_better
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.trainer import compile_arguments
from keras_prunetrain.judging.pool import Batch, Pool, rows, size_of
from keras_prunetrain.measuring.bench import cut_copy
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.surgery.copies import scoring_copy

# The validation examples are dealt into this many groups, which are left out in turn.
GROUPS = 20


class Reading(NamedTuple):
    """A metric with one value for each class counts as their mean.

    Attributes:
        name: The metric's, in the logs.
        value: That of all the validation data.
        rises: Whether higher is better, where the metric says.
        without: Its values with each group of examples left out, if they were read.
    """

    name: str
    value: float
    rises: bool | None
    without: list[float]

    def standard_error(self, other: "Reading") -> float:
        """Of the difference between the two, by the jackknife. What both get wrong cancels."""
        if not 1 < len(self.without) == len(other.without):
            return 0.0
        differences = np.subtract(self.without, other.without)
        return float(np.nan_to_num(differences.std() * math.sqrt(len(differences) - 1)))


def read_metric(
    model: Any,
    validation: dict[str, Any],
    pool: Pool | None = None,
    mixed_up: bool = False,
    cut: tuple[Prunable, Plan] | None = None,
) -> Reading | None:
    """That of a copy, so the epoch's own metrics go on. All workers must call it, and agree.

    Args:
        model: The compiled model.
        validation: The arguments of `evaluate`.
        pool: Those examples or some of them, for `Reading.without`.
        mixed_up: Whether each example of the pool gets the labels of another.
        cut: The model's graph, and a plan to carry out on the copy.
    """
    # A cut reads the copy's code, and a `train_step` runs only with an optimizer.
    copy, order = scoring_copy(model, cut and "sgd"), compile_arguments(model)
    if cut is not None:
        cut_copy(copy, *cut)
    with warnings.catch_warnings(action="ignore"):  # The `fit` gives the same ones.
        batches = () if pool is None else _batches(pool, model, validation, mixed_up)
        groups = _group_totals(copy, order, batches)
        if pool is None or (pool.share != 1 and not mixed_up):
            copy.evaluate(**validation, verbose=0)
        if (found := first_metric(copy, order)) is None:
            return None
        name, metric = found
        values = [_number(metric.result())]
        totals = [sum(column) for column in zip(*groups, strict=True)]
        for group in groups if len(groups) > 1 else ():
            rest = [total - own for total, own in zip(totals, group, strict=True)]
            values.append(
                _number(metric.stateless_result(list(map(keras.ops.convert_to_tensor, rest))))
            )
    strategy, chiefs = strategy_of(model), np.full(GROUPS + 1, np.nan)
    chiefs[: len(values)] = values
    value, *without = sum_over_workers(
        strategy, np.zeros(GROUPS + 1) if worker_index(strategy) else chiefs
    )
    # Chance moves all the data less than it moves a part.
    scale = math.sqrt(pool.share or 1) if pool else 1
    without = [scale * float(x) for x in without if not math.isnan(x)]
    return Reading(name, float(value), higher_is_better(metric), without)


def _batches(pool: Pool, model: Any, validation: dict[str, Any], mixed_up: bool) -> Iterable[Batch]:
    replicas = strategy_of(model).num_replicas_in_sync
    size = min(validation.get("batch_size") or 32, pool.count // GROUPS)
    size = replicas * max(size // replicas, 2)
    for x, *targets in pool.batches(np.random.default_rng(0).permutation(pool.count), size):
        yield x, *(rows(targets, np.roll(np.arange(size_of(x)), 1)) if mixed_up else targets)


def _group_totals(copy: Any, order: dict[str, Any], batches: Iterable[Batch]) -> list[list[Any]]:
    """What each group adds to the first metric's variables. Keras's metrics only ever add."""
    groups: list[list[Any]] = []
    before: list[Any] = []
    copy.reset_metrics()
    with overridden(copy, reset_metrics=lambda: None):
        for index, batch in enumerate(batches):
            keras.Model.test_on_batch(copy, *batch)  # A keras-hub task would preprocess it.
            if (found := first_metric(copy, order)) is None:
                break
            now = [variable.numpy() for variable in found[1].variables]
            added = [x - y for x, y in zip(now, before or [0] * len(now), strict=True)]
            if index < GROUPS:
                groups.append(added)
            else:
                groups[index % GROUPS] = [
                    x + y for x, y in zip(groups[index % GROUPS], added, strict=True)
                ]
            before = now
    return groups


def _number(result: Any) -> float:
    first = next(iter(result.values())) if isinstance(result, dict) else result
    return float(np.mean(keras.ops.convert_to_numpy(first)))
