"""`prune`: a new model without the dead channels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from keras_prunetrain.backends import Mismatch, OutputCheck, mean_over_replicas
from keras_prunetrain.checks import check_integer, check_number
from keras_prunetrain.graph.example import example_for
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.copying import Copier
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.resizing import give_value
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.sublayers import walk
from keras_prunetrain.policy.dead import dead_plan
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.settings import Settings
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.copies import compiled_copy, separate
from keras_prunetrain.surgery.cutter import Cutter
from keras_prunetrain.surgery.record import entry_for
from keras_prunetrain.surgery.shrinking import Shrinking


def prune(
    model: Any,
    threshold: float = Settings.threshold,
    round_to: int = 1,
    *,
    exclude: Sequence[str] = (),
) -> Any:
    """Returns a smaller model with the same outputs. `model` is left as it is.

    A channel goes when its largest absolute weight is under `threshold` in every layer that writes
    it and every layer that reads it, also once a batch norm has scaled it up. An emptied residual
    branch goes whole, and leaves its constant. If `model` is compiled, so is the result, with the
    optimizer's state carried over.

    Args:
        model: Any built Keras model.
        threshold: The weight under which a channel is dead.
        round_to: Dead channels are kept where that makes a width a multiple of this.
        exclude: Names or glob patterns of layers whose output channels must stay.

    Example:
        smaller = prune(model)
    """
    check_number("threshold", threshold, 0)
    check_integer("round_to", round_to, 1)
    planner = partial(dead_plan, threshold=threshold, round_to=round_to)
    while True:
        try:
            return smaller_copy(model, planner, exclude, is_exact=True)
        except Mismatch as mismatch:
            if not mismatch.exclude_layer():
                raise ValueError(f"{mismatch}. Lower `threshold`, or use `exclude`.") from None


def smaller_copy(
    model: Any,
    planner: Callable[[Prunable], Plan],
    exclude: Sequence[str] = (),
    is_exact: bool = False,
) -> Any:
    """An independent copy of `model`, without what `planner` removes from the copy's graph.

    If the plan `is_exact` and code was traced, outputs are compared, which may raise `Mismatch`.
    """
    require_model(model)
    strategy, copier, journal = strategy_of(model), Copier(), Journal()
    with strategy.scope():
        copy, used = compiled_copy(model, copier)
        for variable, mean in mean_over_replicas(strategy, model.non_trainable_weights):
            give_value(copier(variable), mean, journal)

        graph = Prunable(copy, exclude)
        plan, before = planner(graph), Architecture.record_of(model)
        entry = entry_for(graph, plan, before)
        is_checked = is_exact and plan and graph.flat.traces
        check = OutputCheck(graph, plan, example_for(copy).noise()) if is_checked else None
        shrinking = Shrinking.by_plan(graph, plan, [], journal)
        if check is not None and (culprit := check.culprit()) is not None:
            raise Mismatch(next(x for x in walk(model) if copier(x) is culprit))
        separate(copier, copy)
        cutters = shrinking.cutters
        moves = {
            id(old): optimizers.Move.of(old, cutters.get(id(new), Cutter()).carry, new)
            for old, new in (copier.variables if used else ())
        }
        for optimizer in used:
            had = {id(copier.copies.get(id(v))) for v in optimizers.targets(optimizer)}
            optimizers.retarget(optimizer, [v for v in copy.variables if id(v) in had], moves)
    Architecture.own(copy, before.followed_by(entry(shrinking.scripts) if plan else None))
    return copy
