"""Handles: the other models and optimizers in this process that use a model's layers.

Keras keeps no list of them, so they are found among the objects that the garbage collector knows.
"""

import gc
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends import FUNCTIONS
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.nodes import graph_of, ordered_nodes, stored_graph
from keras_prunetrain.internals.tracing import subclasses
from keras_prunetrain.internals.trainer import all_layers


@dataclass(frozen=True)
class Handles:
    """What a change of the model has to reach.

    Attributes:
        models: Those on its layers, with the model itself and those inside it.
        optimizers: The outermost ones that update its variables.
        functions: Every `tf.function` and concrete function in the process.
    """

    models: list[Any]
    optimizers: list[Any]
    functions: list[Any]

    @classmethod
    def of(cls, model: Any) -> "Handles":
        handles = cls._find(model)
        if next(_apart(handles.models, model), None) is None:
            return handles
        # Such a model can keep channels from going, so it must not be one that is garbage.
        del handles
        gc.collect()
        return cls._find(model)

    @classmethod
    def _find(cls, model: Any) -> "Handles":
        kinds = {*subclasses(keras.Model), *subclasses(keras.Optimizer)}
        wanted = kinds | set(FUNCTIONS)
        found = [item for item in gc.get_objects() if type(item) in wanted]
        functions = [item for item in found if type(item) in FUNCTIONS]
        layers = {id(x) for x in all_layers(model) if not isinstance(x, keras.layers.InputLayer)}
        # A constructor that raised leaves an object without `built`.
        found = [item for item in found if type(item) in kinds and hasattr(item, "built")]
        models = {id(item): item for item in all_layers(model) if isinstance(item, keras.Model)}
        for item in found:
            if isinstance(item, keras.Model) and not layers.isdisjoint(map(id, all_layers(item))):
                models[id(item)] = item
        models.update({id(g): g for m in list(models.values()) if (g := graph_of(m)) is not None})

        variables = set(map(id, model.variables))
        attached = [x for m in models.values() for x in vars(m).values() if type(x) in kinds]
        updaters = {id(x): x for x in attached if isinstance(x, keras.Optimizer)}
        for item in found:
            built = isinstance(item, keras.Optimizer) and item.built
            if built and not variables.isdisjoint(map(id, optimizers.targets(item))):
                updaters[id(item)] = item
        inner = {id(x) for root in updaters.values() for x in optimizers.family(root)[1:]}
        outermost = [x for x in updaters.values() if id(x) not in inner]
        return cls(list(models.values()), outermost, functions)


def _apart(models: list[Any], model: Any) -> Iterator[Any]:
    """The Functional ones among `models` that make calls which `model` doesn't."""
    graphs = [graph for layer in all_layers(model) if (graph := stored_graph(layer)) is not None]
    own = {id(node) for graph in graphs for node in ordered_nodes(graph)}
    for other in models:
        if graph_of(other) is other and not own.issuperset(map(id, ordered_nodes(other))):
            yield other


def side_graphs(models: list[Any], model: Any) -> list[ChannelGraph]:
    """The graphs of the handles that go beyond `model`, such as a second head on its features."""
    return [ChannelGraph(other, open_ends=True) for other in _apart(models, model)]


def by_axis(graph: ChannelGraph) -> dict[tuple[int, int], np.ndarray]:
    """The channels along each axis of each variable, by the variable's `id` and the axis."""
    return {(id(binding.variable), binding.axis): binding.ids for binding in graph.bindings}


def linked(side: ChannelGraph, axes: Mapping[tuple[int, int], np.ndarray]) -> np.ndarray:
    """Two rows: channels of `side`, and the entries of `axes` on the same weights."""
    pairs = [np.stack([ids, axes[key]]) for key, ids in by_axis(side).items() if key in axes]
    return np.concatenate([np.zeros((2, 0), int), *pairs], axis=1)


def pin_for_handles(graph: ChannelGraph, models: list[Any]) -> None:
    """Pins the channels whose removal a handle couldn't follow."""
    for side in side_graphs(models, graph.model):
        theirs, ours = np.unique(linked(side, by_axis(graph)), axis=1)
        stuck = side.pinned | (np.bincount(theirs, minlength=side.size) > 1)
        reason = f"is needed by another model on the same layers, '{side.model.name}'"
        graph.pin(ours[stuck[theirs]], reason)
        hidden = {id(variable) for call in side.protected for variable in call.weights}
        for binding in graph.bindings:
            if id(binding.variable) in hidden:
                graph.pin(binding.ids, reason)
