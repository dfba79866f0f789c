"""Changing a Functional model's nodes in place, for every model that has them."""

from collections.abc import Sequence
from typing import Any

import keras
from keras.src.ops.function import map_graph
from keras.src.ops.node import KerasHistory
from keras.src.ops.symbolic_arguments import SymbolicArguments

from keras_prunetrain.internals.copying import map_nested
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.nodes import deep_recursion
from keras_prunetrain.internals.tracing import forget_functions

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
    journal.set(node.outputs[0], _keras_history=KerasHistory(layer, 0, 0))


def remap(graph: Any, journal: Journal) -> None:
    """Makes a Functional model list the nodes and layers that its outputs now depend on."""
    before = graph.layers
    with deep_recursion(len(graph._nodes)):
        journal.set(graph, **dict(zip(_GRAPH, map_graph(graph.inputs, graph.outputs), strict=True)))
    present, by_name = set(map(id, graph.layers)), {layer.name: layer for layer in graph.layers}
    gone = {id(layer): by_name.get(layer.name) for layer in before if id(layer) not in present}

    # A subclass may hold layers of its graph as attributes.
    store = graph._layers
    for name, value in list(vars(graph).items()):
        if value is store or name in _GRAPH or name.startswith(("_self_", "_inbound", "_outbound")):
            continue
        if (updated := map_nested(lambda item: gone.get(id(item), item), value)) is not value:
            journal.set(graph, **{name: updated})

    others = [layer for layer in store if id(layer) not in gone and id(layer) not in present]
    journal.fill(store, [*graph.layers, *others])
    stored = {**graph._tracker.stored_ids, "layers": set(map(id, store))}
    journal.set(graph._tracker, stored_ids=stored)


def forget_traces(model: Any) -> None:
    """A traced function would go on using the variables' old storage."""
    for layer in model._flatten_layers():
        forget_functions(layer)
    for kind in ("train", "test", "predict"):
        # Made anew rather than dropped, as a `fit` that is running is about to call it.
        if getattr(model, f"{kind}_function", None) is not None:
            getattr(model, f"make_{kind}_function")(force=True)
