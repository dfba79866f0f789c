"""`prune`: a new model without the dead channels."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_prunetrain.checks import check_integer, check_number
from keras_prunetrain.distribution import mean_over_replicas
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.graft import save_as_graph, take_class
from keras_prunetrain.internals.trainer import compile_arguments
from keras_prunetrain.sparsity.dead import dead_plan
from keras_prunetrain.sparsity.plan import Plan, Prunable
from keras_prunetrain.surgery.adoption import move_optimizer
from keras_prunetrain.surgery.rebuild import Rebuild


def prune(
    model: Any, threshold: float = 1e-4, round_to: int = 1, *, exclude: Sequence[str] = ()
) -> Any:
    """Returns a smaller model with the same outputs. `model` is left as it is.

    A channel goes when its largest absolute weight is under `threshold` in every layer that writes
    it and every layer that reads it. An emptied residual branch goes whole, and leaves its
    constant. If `model` is compiled, so is the result, with the optimizer's state carried over.

    Args:
        model: A Functional or Sequential model.
        threshold: The weight under which a channel is dead.
        round_to: Dead channels are kept where that makes a width a multiple of this.
        exclude: Names or glob patterns of layers whose output channels must stay.

    Example:
        smaller = prune(model)
    """
    check_number("threshold", threshold, 0)
    check_integer("round_to", round_to, 1)
    graph = Prunable(model, exclude)
    return apply_plan(graph, dead_plan(graph, threshold, round_to))


def apply_plan(graph: Prunable, plan: Plan) -> Any:
    """An independent copy of the graph's model, without what `plan` removes."""
    model = graph.model
    strategy = model.distribute_strategy
    with strategy.scope():
        rebuild = Rebuild(graph, plan, share=False)
        pruned = rebuild.model
        for variable, mean in mean_over_replicas(strategy, model.non_trainable_weights):
            if id(variable) in rebuild.successors:
                successor, cut = rebuild.successors[id(variable)]
                successor.assign(cut(mean))
        if model.compiled:
            arguments = keras.tree.map_structure(_fresh_metric, compile_arguments(model))
            if (optimizer := model.optimizer) is not None:
                optimizer = optimizers.copy_optimizer(optimizer)
                move_optimizer(optimizer, rebuild.successors)
            pruned.compile(**{**arguments, "optimizer": optimizer})
        take_class(pruned, model, lambda value: _fresh_metric(rebuild.copy(value)))
    save_as_graph(pruned)
    return pruned


def _fresh_metric(value: Any) -> Any:
    """Metrics hold running totals, which two models must not share."""
    if not isinstance(value, keras.Metric):
        return value
    try:
        return type(value).from_config(value.get_config())
    except (TypeError, ValueError):  # No usable config. Each `fit` or `evaluate` resets it anyway.
        return value
