"""Saving a pruned layer whose widths come from the user's constructor, and not from a config.

Its entry in a `.keras` file is a `PrunedLayer`: the dense layer's config, and what was done to it.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import keras

from keras_prunetrain.graph.kinds import RULES
from keras_prunetrain.internals.classes import route_serialization, save_as_graph, saves_arguments
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.nodes import graph_of, is_stock
from keras_prunetrain.internals.resizing import depends_on_widths, trace_output_shapes
from keras_prunetrain.internals.sublayers import build_tree, walk
from keras_prunetrain.surgery.edits import Edits
from keras_prunetrain.surgery.pruned_layer import VERSION, PrunedLayer
from keras_prunetrain.surgery.scripts import Script, write_script

_HISTORY = "_prunetrain_history"


@dataclass(frozen=True)
class History:
    """`dense` is the layer as Keras serialized it before its first change, if it could."""

    dense: dict[str, Any] | None
    builds: list[Any]
    scripts: tuple[Script, ...] = ()

    @classmethod
    def starting_at(cls, layer: Any) -> "History":
        try:
            with warnings.catch_warnings(action="ignore"):
                dense = keras.saving.serialize_keras_object(layer)
        except Exception:  # Saving it will raise this again. Training doesn't need a config.
            dense = None
        return cls(dense, build_tree(layer))


def _needs_history(layer: Any) -> bool:
    """Whether the user's constructor, rather than a config that we can edit, sets its widths."""
    if graph_of(layer) is not None:
        # Its inner classes may have never been loaded by themselves, and be unable to.
        return saves_arguments(layer) and any(map(_needs_history, walk(layer)[1:]))
    is_users = not (is_stock(type(layer)) or type(layer) in RULES)
    return (is_users or isinstance(layer, keras.layers.Lambda)) and depends_on_widths(layer)


def make_loadable(model: Any) -> None:
    """For a model whose graph has changed. Where a graph is enough, its file doesn't need us."""
    if not _needs_history(model):
        save_as_graph(model)


def note_edits(edits: Edits, roots: list[Any], journal: Journal) -> None:
    """Call it before `edits` are made to the layers in `roots`."""
    layers = {id(x): x for root in roots for x in walk(root)}
    histories = []
    for layer in layers.values():
        if _needs_history(layer) and (script := write_script(edits, layer)):
            history = vars(layer).get(_HISTORY) or History.starting_at(layer)
            histories.append((layer, replace(history, scripts=(*history.scripts, script))))
    for layer, history in histories:
        route_serialization(_serialize)
        journal.set(layer, **{_HISTORY: history})
        if graph_of(layer) is None:
            trace_output_shapes(layer, journal)


def _serialize(item: Any, stock: Any) -> Any:
    history = vars(item).get(_HISTORY) if isinstance(item, keras.Layer) else None
    present = stock(item)
    if history is None or history.dense is None:
        return present
    # Widths are whole numbers. Anything else may have been changed since, by the user.
    later = {k: v for k, v in present["config"].items() if isinstance(v, bool | float | str)}
    dense = {k: v for k, v in history.dense.items() if k not in ("build_config", "compile_config")}
    config = {
        "version": VERSION,
        "name": item.name,
        "dense": {**dense, "config": {**dense["config"], **later}},
        "builds": history.builds,
        "scripts": list(history.scripts),
        "frozen": [index for index, layer in enumerate(walk(item)) if not layer.trainable],
    }
    return {
        "module": PrunedLayer.__module__,
        "class_name": PrunedLayer.__name__,
        "registered_name": keras.saving.get_registered_name(PrunedLayer),
        "config": config,
        **{key: present[key] for key in ("compile_config",) if key in present},
    }
