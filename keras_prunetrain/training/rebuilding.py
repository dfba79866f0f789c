"""One rebuild of a model in training, checked against its outputs if its code was traced."""

from contextlib import nullcontext
from typing import Any

from keras_prunetrain.backends import Mismatch, OutputCheck, as_silenced, gather
from keras_prunetrain.graph.example import example_for
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.internals.sublayers import walk
from keras_prunetrain.policy.base import Policy
from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.surgery.architecture import Architecture


def shrink(architecture: Architecture, policy: Policy, plan: Plan, data: Any) -> None:
    """Raises `Mismatch` if outputs on `data` changed. Call it within `architecture.changing`."""
    graph, switches, model = policy.graph, policy.switches, architecture.model
    if not graph.flat.traces:
        return architecture.shrink(graph, plan)
    # A run that was resumed at its very end has seen no batch.
    data = example_for(model).noise() if data is None else data
    with as_silenced(switches, policy.silenced) if switches else nullcontext():
        check = OutputCheck(graph, plan, data)
    layers = walk(model)
    architecture.shrink(graph, plan)
    culprit = check.culprit()
    # Each worker has data of its own, and all must do the same.
    own = next((index for index, layer in enumerate(layers) if layer is culprit), -1)
    if (index := int(gather(strategy_of(model), own).max())) >= 0:
        raise Mismatch(layers[index])
