"""Changing a Functional model's nodes in place, for every model that has them."""

from collections.abc import Sequence
from typing import Any

import keras
from keras.src.ops.function import map_graph
from keras.src.ops.node import KerasHistory
from keras.src.ops.symbolic_arguments import SymbolicArguments

from keras_prunetrain.internals.classes import TRACKING
from keras_prunetrain.internals.copying import map_nested
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.nodes import deep_recursion, node_arguments

_GRAPH = ("_nodes", "_nodes_by_depth", "_operations", "_operations_by_depth")


def set_arguments(node: Any, args: Sequence[Any], kwargs: dict[str, Any], journal: Journal) -> None:
    journal.set(node, arguments=SymbolicArguments(*args, **kwargs))


def substitute(node: Any, layer: Any, inputs: Any, journal: Journal) -> None:
    """Makes `node` call the new `layer` on `inputs`. Its output stays the same tensor."""
    if not layer.built:
        layer.build(keras.tree.map_structure(lambda x: x.shape, inputs))
    layer._inbound_nodes.append(node)
    journal.set(node, operation=layer)
    set_arguments(node, [inputs], {}, journal)
    journal.set(
        node.outputs[0], _keras_history=KerasHistory(layer, len(layer._inbound_nodes) - 1, 0)
    )


def insert_before(node: Any, layer: Any, journal: Journal) -> None:
    """Makes `node` take what `layer` makes of its one input."""
    args, kwargs = node_arguments(node, layer)
    set_arguments(node, args, kwargs, journal)


def remap(graph: Any, journal: Journal) -> None:
    """Makes a Functional model list the nodes and layers that its outputs now depend on."""
    before = graph.layers
    with deep_recursion(len(graph._nodes)):
        journal.set(graph, **dict(zip(_GRAPH, map_graph(graph.inputs, graph.outputs), strict=True)))
    _replace_attributes(graph, before, graph.layers, journal)
    store, known = graph._layers, set(map(id, [*before, *graph.layers]))
    others = [layer for layer in store if id(layer) not in known]
    journal.fill(store, [*graph.layers, *others])
    stored = {**graph._tracker.stored_ids, "layers": set(map(id, store))}
    journal.set(graph._tracker, stored_ids=stored)


def restack(model: Any, journal: Journal) -> None:
    """Makes a Sequential model list the layers that its remapped graph has."""
    before, after = list(model._layers), model._functional.layers
    _replace_attributes(model, before, after, journal)
    journal.set(model, _layers=list(after))


def _replace_attributes(model: Any, before: list[Any], after: list[Any], journal: Journal) -> None:
    """A subclass may hold layers of its graph as attributes."""
    present, by_name = set(map(id, after)), {layer.name: layer for layer in after}
    gone = {id(layer): by_name.get(layer.name) for layer in before if id(layer) not in present}
    for name, value in list(vars(model).items()):
        if name in ("_layers", "_inbound_nodes", "_outbound_nodes", *_GRAPH, *TRACKING):
            continue
        if (updated := map_nested(lambda item: gone.get(id(item), item), value)) is not value:
            journal.set(model, **{name: updated})


def forget_traces(model: Any) -> None:
    """A traced function would go on using the variables' old storage."""
    for kind in ("train", "test", "predict"):
        # Made anew rather than dropped, as a `fit` that is running is about to call it.
        if getattr(model, f"{kind}_function", None) is not None:
            getattr(model, f"make_{kind}_function")(force=True)
