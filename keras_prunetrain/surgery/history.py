"""What each model and each layer of the user's own class remembers of its pruning, to be saved.

Where a constructor decides the widths, no config can describe the pruned layer. Its `get_config`
then gives the dense config with one more entry, from which loading repeats the pruning.
"""

import types
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import keras

from keras_prunetrain.graph.kinds import RULES
from keras_prunetrain.internals.classes import HISTORY, saves_arguments
from keras_prunetrain.internals.journal import Journal, overridden
from keras_prunetrain.internals.nodes import graph_of, is_stock
from keras_prunetrain.internals.resizing import depends_on_widths, trace_output_shapes
from keras_prunetrain.internals.saving import own_sharing_scope
from keras_prunetrain.internals.sublayers import build_tree, children, walk
from keras_prunetrain.surgery.edits import Edits
from keras_prunetrain.surgery.record import Record
from keras_prunetrain.surgery.scripts import Script, write_script

# What becomes the `get_config` of such a layer. Its format is the `saving` package's.
_config_writer: Callable[[Any], dict[str, Any]]


def write_configs_with(writer: Callable[[Any], dict[str, Any]]) -> None:
    global _config_writer
    _config_writer = writer


@dataclass(frozen=True)
class History:
    """The way from a layer's dense form to its present one.

    Attributes:
        start: The record of the dense layer.
        builds: The shapes that it and its sublayers were built for.
        scripts: The edits since.
        dense_config: The dense value of each config entry that the edits have changed.
        size: How many layers it consisted of after the last edit.
    """

    start: Record
    builds: list[Any]
    scripts: tuple[Script, ...] = ()
    dense_config: dict[str, Any] = field(default_factory=dict)
    size: int = 0

    @property
    def record(self) -> Record:
        return self.start.followed_by({"scripts": self.scripts, "builds": self.builds})


def saves_history(layer: Any) -> bool:
    """Whether the layer's config is the dense one, with its history."""
    return HISTORY in vars(layer) and "get_config" in vars(layer)


def history_of(layer: Any) -> History | None:
    return vars(layer).get(HISTORY)


@contextmanager
def recording(edits: Edits, roots: list[Any], journal: Journal) -> Iterator[None]:
    """Adds `edits`, which the block makes, to the histories of the layers in `roots`."""
    changed, configs = [], {}
    for layer in {id(x): x for root in roots for x in walk(root)}.values():
        is_replayed = _is_replayed(layer)
        if (is_replayed or isinstance(layer, keras.Model)) and (
            script := write_script(edits, layer)
        ):
            history = history_of(layer) or History(Record.starting_at(layer), build_tree(layer))
            changed.append((layer, replace(history, scripts=(*history.scripts, script))))
            if is_replayed:
                configs[id(layer)] = _serialized_config(layer)
                if graph_of(layer) is None:
                    trace_output_shapes(layer, journal)
    yield
    for layer, history in changed:
        journal.set(layer, **{HISTORY: replace(history, size=len(walk(layer)))})
        if configs.get(id(layer)) is not None:
            journal.set(layer, get_config=types.MethodType(_config_writer, layer))
    for layer, history in changed:
        if (before := configs.get(id(layer))) is not None:
            after = _serialized_config(layer) or {}
            dense = {key: value for key, value in before.items() if after.get(key) != value}
            dense.update(history.dense_config)
            journal.set(layer, **{HISTORY: replace(vars(layer)[HISTORY], dense_config=dense)})


def _is_replayed(layer: Any) -> bool:
    """Whether a constructor, rather than a config that we can edit, sets the layer's widths."""
    if saves_history(layer):
        return True
    if graph_of(layer) is not None:
        return saves_arguments(layer) or _shares_across_classes(layer)
    is_users = not (is_stock(type(layer)) or type(layer) in RULES)
    return (is_users or isinstance(layer, keras.layers.Lambda)) and depends_on_widths(layer)


def _shares_across_classes(model: Any) -> bool:
    """Whether a weight of a replayed layer is in another too. It must be cut only once."""
    uses = Counter(id(weight) for child in children(model) for weight in child.weights)
    return any(
        any(uses[id(weight)] > 1 for weight in child.weights)
        and any(map(_is_replayed, walk(child)))
        for child in children(model)
    )


def class_config(layer: Any) -> dict[str, Any]:
    """Keras makes a config of the constructor's arguments only if it finds its own method."""
    with overridden(layer, get_config=types.MethodType(type(layer).get_config, layer)):
        return layer.get_config()


def _serialized_config(layer: Any) -> dict[str, Any] | None:
    try:
        with warnings.catch_warnings(action="ignore"), own_sharing_scope():
            return keras.saving.serialize_keras_object(class_config(layer))
    except Exception:  # Saving it will raise this again. Training doesn't need a config.
        return None
