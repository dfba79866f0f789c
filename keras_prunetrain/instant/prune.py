"""`prune`: a new, smaller model, with no training."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from keras_prunetrain.backends import Mismatch
from keras_prunetrain.checks import check_integer, check_number, first_line
from keras_prunetrain.graph.example import leaves
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.instant.data import pool_of
from keras_prunetrain.instant.planning import Planner
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.resizing import give_value
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.policy.dead import dead_plan
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.redundancy.cutting import Redundancy
from keras_prunetrain.redundancy.examples import CutExamples
from keras_prunetrain.settings import Settings
from keras_prunetrain.surgery.smaller_copy import smaller_copy

# A cut that changes the outputs by more than this share of their variance gets a warning.
LARGE_CHANGE = 0.25


def prune(
    model: Any,
    threshold: float = Settings.threshold,
    round_to: int | None = None,
    *,
    exclude: Sequence[str] = (),
    target_flops: float | None = None,
    target_size: float | str | None = None,
    target_latency: float | str | None = None,
    data: Any = None,
) -> Any:
    """Returns a smaller model, with no training. `model` is left as it is.

    With a budget and `data`, it removes the channels that others can best stand in for, and refits
    the weights that read them. Frozen layers shrink too. The outputs change; `preview` shows what
    that costs.

    Without a budget, only dead channels go, and the outputs stay the same. A channel is dead when
    its largest absolute weight is under `threshold` in every layer that writes it and every layer
    that reads it, also once a batch norm has scaled it up. An emptied residual branch goes whole,
    and leaves its constant.

    If `model` is compiled, so is the result, with the optimizer's state carried over.

    Args:
        model: Any built Keras model.
        threshold: The weight under which a channel is dead.
        round_to: Widths are multiples of this. The default is 8 with a budget, and 1 without.
        exclude: Names or glob patterns of layers whose output channels must stay.
        target_flops: The share of the FLOPs to keep.
        target_size: A share of the weights' size, or a size such as `"2MB"`.
        target_latency: A share of the time for one example, or a time such as `"5ms"`.
        data: Typical inputs, best a thousand or more: arrays, a batched dataset or a generator.
            Any labels are ignored.

    Example:
        smaller = prune(model, target_flops=0.75, data=x)
    """
    budget = dict(target_flops=target_flops, target_size=target_size, target_latency=target_latency)
    has_budget = any(value is not None for value in budget.values())
    round_to = (Settings.round_to if has_budget else 1) if round_to is None else round_to
    check_number("threshold", threshold, 0)
    check_integer("round_to", round_to, 1)
    if has_budget != (data is not None):
        raise ValueError(
            "`prune` takes a budget and `data` together, as in `prune(model, target_flops=0.75, "
            "data=x)`. With neither, it removes only the dead channels."
        )
    if not has_budget:
        planner = partial(dead_plan, threshold=threshold, round_to=round_to)
        return _checked_copy(partial(smaller_copy, model, planner, exclude))
    settings = Settings(round_to=round_to, **budget)  # type: ignore[arg-type]
    require_model(model)
    try:
        pool = pool_of(model, data)
        shapes = [x.shape for x in leaves(pool.take(np.arange(1))[0])]
        planner = partial(_refitting_plan, settings, pool)
        return _checked_copy(partial(smaller_copy, model, planner, exclude, shapes, thaws=True))
    except Doubt as doubt:
        cause = f" Received: {first_line(doubt.__cause__)}" if doubt.__cause__ else ""
        raise ValueError(
            f"'{model.name}' can't be cut without training, as {doubt}. Check that `data` holds "
            f"batches of its inputs, or train it with `PruneTrainCallback`.{cause}"
        ) from doubt


def _checked_copy(copy: Callable[..., Any]) -> Any:
    while True:
        try:
            return copy(is_exact=True)
        except Mismatch as mismatch:
            if not mismatch.exclude_layer():
                raise ValueError(f"{mismatch}. Lower `threshold`, or use `exclude`.") from None


def _refitting_plan(settings: Settings, pool: Pool, graph: Prunable) -> Plan:
    """Also gives the graph's model, which is a copy, the weights that go with the plan."""
    planner = Planner(graph, settings, Runtime())
    examples = CutExamples.of_pool(graph, pool, is_thorough=True)
    trial = planner.by_redundancy(Redundancy(graph, examples, settings.fast_step))
    if missed := planner.missed(trial.plan):
        raise ValueError(f"{missed[0]} isn't met: each network that was tried measured more.")
    if trial.loss > LARGE_CHANGE:
        warnings.warn(
            f"This cut changes the outputs by {trial.loss:.0%} of their variance. Check the "
            "smaller model's accuracy, and train it or ask for less; `preview` compares budgets.",
            stacklevel=5,
        )
    for variable, value in trial.values:
        give_value(variable, value, Journal())
    return trial.plan
