"""A new model without what a plan removes."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

from keras_prunetrain.backends import Mismatch, OutputCheck, as_silenced, mean_over_replicas
from keras_prunetrain.graph.example import example_for
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.copying import Copier
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.resizing import give_value
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.sublayers import walk
from keras_prunetrain.internals.trainer import unfrozen
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.copies import compiled_copy, separate
from keras_prunetrain.surgery.cutter import Cutter
from keras_prunetrain.surgery.record import entry_for
from keras_prunetrain.surgery.shrinking import Shrinking


def smaller_copy(
    model: Any,
    planner: Callable[[Prunable], Plan],
    exclude: Sequence[str] = (),
    input_shapes: Any = None,
    is_exact: bool = False,
    thaws: bool = False,
) -> Any:
    """An independent copy of `model`, without what `planner` removes from the copy's graph.

    If the plan `is_exact` and code was traced, outputs are compared, which may raise `Mismatch`.
    If it `thaws`, no layer seems frozen to the planner.
    """
    require_model(model)
    strategy, copier, journal = strategy_of(model), Copier(), Journal()
    with strategy.scope():
        copy, used = compiled_copy(model, copier)
        for variable, mean in mean_over_replicas(strategy, model.non_trainable_weights):
            give_value(copier(variable), mean, journal)

        with unfrozen(copy) if thaws else nullcontext():
            graph = Prunable(copy, exclude, input_shapes)
            plan, before = planner(graph), Architecture.record_of(model)
            entry, check = entry_for(graph, plan, before), None
            if is_exact and plan and graph.flat.traces:
                with as_silenced(Switches(graph), plan):
                    check = OutputCheck(graph, plan, example_for(copy).noise())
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
