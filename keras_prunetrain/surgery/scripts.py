"""Scripts: `Edits` as JSON, to repeat on another instance of the same layer without tracing it.

An object is known by its place in a walk over that layer, as the layer was before the edits.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_prunetrain.internals.nodes import ordered_nodes, stored_graph
from keras_prunetrain.internals.resizing import Narrowing
from keras_prunetrain.internals.sublayers import own_variables, walk
from keras_prunetrain.surgery.edits import Axes, Edits

Script = dict[str, list[Any]]


def _objects(root: Any) -> dict[str, list[Any]]:
    """What each table of `Edits` can be about."""
    layers = walk(root)
    graphs = [graph for layer in layers if (graph := stored_graph(layer)) is not None]
    nodes = [node for graph in graphs for node in ordered_nodes(graph)]
    operations = layers + [n.operation for n in nodes if not isinstance(n.operation, keras.Layer)]
    return {
        "bypasses": nodes,
        "skips": nodes,
        "resizes": nodes,
        "scalings": nodes,
        "hollows": layers,
        "variables": [variable for layer in layers for variable in own_variables(layer)],
        "tensors": [x for g in graphs for x in g.inputs] + [x for n in nodes for x in n.outputs],
        "inputs": operations,
        "arguments": operations,
        "constants": nodes,
    }


def symbols_in(root: Any) -> set[int]:
    return set(map(id, _objects(root)["tensors"]))


def write_script(edits: Edits, root: Any) -> Script:
    """The part of `edits` that lies within `root`; empty if none does."""
    script = {}
    for name, objects in _objects(root).items():
        table, (write, _) = getattr(edits, name), _CODECS[name]
        if entries := [
            [i, write(table[id(x)][1])] for i, x in enumerate(objects) if id(x) in table
        ]:
            script[name] = entries
    return script


def read_script(script: Script, root: Any) -> Edits:
    edits, objects = Edits(), _objects(root)
    for name, entries in script.items():
        for index, stored in entries:
            if index >= len(objects[name]) or (
                name == "variables" and not _has_axes(objects[name][index], stored)
            ):
                raise ValueError(
                    f"'{root.name}' has other layers or weights than when it was pruned. Use the "
                    "class and the arguments that it had then."
                )
            item = objects[name][index]
            getattr(edits, name)[id(item)] = item, _CODECS[name][1](stored)
    return edits


def _has_axes(variable: Any, stored: list[Any]) -> bool:
    sizes = dict(enumerate(variable.shape))
    return all(sizes.get(axis, 0) * groups == size for axis, size, _, groups in stored)


def _write_axes(axes: Axes) -> list[Any]:
    return [[a, len(mask), np.flatnonzero(~mask).tolist(), n] for a, (mask, n) in axes.items()]


def _read_axes(stored: list[Any]) -> Axes:
    return {a: (~np.isin(np.arange(size), dropped), n) for a, size, dropped, n in stored}


def _write_values(values: dict[Any, Any]) -> list[Any]:
    return [[key, keras.saving.serialize_keras_object(value)] for key, value in values.items()]


def _read_values(stored: list[Any]) -> dict[Any, Any]:
    return {key: keras.saving.deserialize_keras_object(value) for key, value in stored}


def _read_narrowing(stored: Any) -> Narrowing | None:
    return stored and Narrowing(*stored)


_CODECS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "bypasses": (list, tuple),
    "skips": (lambda nothing: nothing, lambda nothing: nothing),
    "resizes": (list, tuple),
    "scalings": (list, tuple),
    "hollows": (lambda axis: axis, lambda axis: axis),
    "variables": (_write_axes, _read_axes),
    "tensors": (list, _read_narrowing),
    "inputs": (lambda xs: [x and list(x) for x in xs], lambda xs: list(map(_read_narrowing, xs))),
    "arguments": (_write_values, _read_values),
    "constants": (_write_values, _read_values),
}
