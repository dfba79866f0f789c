"""The layout of Keras's HDF5 weights files."""

import json
import os
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import h5py
import keras
from keras.src.utils.file_utils import File
from keras.src.utils.naming import to_snake_case

from keras_prunetrain.internals.native import FILE_ERRORS
from keras_prunetrain.internals.saving import NOTE

_UNREADABLE = (OSError, KeyError, ValueError, zipfile.BadZipFile, *FILE_ERRORS)


@dataclass
class StoredLayer:
    """A layer in a file. `names` has those of the nested models round it, then its own."""

    names: tuple[str, ...]
    shapes: dict[int, tuple[int, ...]] = field(default_factory=dict)


@dataclass
class WeightsFile:
    """What a file says of itself. `layers` is keyed by path, such as `"layers/conv2d_1"`."""

    note: str | None = None
    layers: dict[str, StoredLayer] = field(default_factory=dict)


def read_weights_file(path: Any) -> WeightsFile | None:
    """The outline of a file; `None` if it is in another format or can't be read."""
    path, found = os.fspath(path), WeightsFile()
    try:
        with ExitStack() as stack:
            for source in _parts(path, stack):
                root = stack.enter_context(h5py.File(source, "r"))
                for group in {"vars", "model_weights"}.intersection(root):
                    found.note = found.note or root[group].attrs.get(NOTE)
                _read_layers(root, "", (), found.layers)
    except _UNREADABLE:
        return None  # Keras's own attempt will say what is wrong.
    return found if found.layers or found.note else None


def _parts(path: str, stack: ExitStack) -> Iterator[Any]:
    def opened(name: str) -> Any:
        return stack.enter_context(File(name, "rb"))

    if path.endswith((".h5", ".hdf5")):
        yield opened(path)
    elif path.endswith(".keras"):
        archive = stack.enter_context(zipfile.ZipFile(opened(path)))
        yield stack.enter_context(archive.open("model.weights.h5"))
    elif path.endswith(".weights.json"):
        shards = keras.tree.flatten(json.load(opened(path))["weight_map"])
        for name in sorted(set(shards)):
            yield opened(os.path.join(os.path.dirname(path), os.path.basename(name)))


def _read_layers(
    group: Any, prefix: str, names: tuple[str, ...], found: dict[str, StoredLayer]
) -> None:
    for key, child in group.get("layers", {}).items():
        path, values = f"{prefix}layers/{key}", child.get("vars", {})
        name = values.attrs.get("name", key) if isinstance(values, h5py.Group) else key
        layer = found.setdefault(path, StoredLayer((*names, name)))
        layer.shapes.update({int(i): value.shape for i, value in values.items() if i.isdecimal()})
        _read_layers(child, f"{path}/", layer.names, found)


def layer_paths(model: Any) -> dict[str, tuple[tuple[str, ...], Any]]:
    """For each path in the file that `model` would write: the names on the way, and the layer."""
    found: dict[str, tuple[tuple[str, ...], Any]] = {}
    seen: set[int] = set()

    def walk(parent: Any, prefix: str, names: tuple[str, ...]) -> None:
        counts: Counter[str] = Counter()
        for layer in parent.layers if isinstance(parent, keras.Model) else ():
            kind = to_snake_case(type(layer).__name__)
            path = f"{prefix}layers/{kind}" + (f"_{counts[kind]}" if counts[kind] else "")
            counts[kind] += 1
            if id(layer) not in seen:
                seen.add(id(layer))
                found[path] = ((*names, layer.name), layer)
                walk(layer, f"{path}/", found[path][0])

    walk(model, "", ())
    return found
