"""The places in Keras's saving and loading where a pruned model needs a turn.

Each wrapper passes a file or a model that we have never touched straight through.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import h5py
import keras
from keras.src.backend.common import global_state
from keras.src.legacy.saving import legacy_h5_format
from keras.src.legacy.saving import serialization as legacy_serialization
from keras.src.saving import saving_lib, serialization_lib

from keras_prunetrain.internals.journal import overridden

# The HDF5 attribute that holds an architecture record. Stock Keras passes over it.
NOTE = "keras_prunetrain"
# The config entry that holds a layer's pruning. Without this package, Keras's error quotes it.
PRUNING = "import_keras_prunetrain_to_load_this"

# From a new, dense layer's constructor and the stored pruning, to the pruned layer.
Replay = Callable[[Callable[[], Any], str], Any]


def _wrap(module: Any, name: str, handler: Callable[..., Any]) -> None:
    """`handler` gets the stock function, then its arguments."""
    stock = getattr(module, name)
    setattr(module, name, functools.wraps(stock)(functools.partial(handler, stock)))


def accept_pruning(kind: Any, replay: Replay) -> None:
    """Lets `kind.from_config` take a config with a `PRUNING` entry. Others go as before."""
    if hasattr(vars(kind).get("from_config"), PRUNING):
        return
    stock = inspect.getattr_static(kind, "from_config")

    def from_config(cls: type, config: Any, *args: Any, **kwargs: Any) -> Any:
        construct = stock.__get__(None, cls)
        if not isinstance(config, dict) or PRUNING not in config:
            return construct(config, *args, **kwargs)
        dense = {key: value for key, value in config.items() if key != PRUNING}
        return replay(lambda: construct(dense, *args, **kwargs), config[PRUNING])

    # The `.h5` loader reads the signature, to see whether it takes `custom_objects`.
    vars(from_config)["__signature__"] = inspect.signature(stock.__func__)
    kind.from_config = classmethod(from_config)
    setattr(vars(kind)["from_config"], PRUNING, True)


def watch_configs(replay: Replay) -> None:
    """Calls `accept_pruning` on each class that is about to get such a config from a file."""

    def prepare(kind: Any, entry: Any) -> None:
        if isinstance(config := entry.get("config"), dict) and PRUNING in config:
            accept_pruning(kind, replay)

    def find(stock: Any, *args: Any, **kwargs: Any) -> Any:
        prepare(kind := stock(*args, **kwargs), kwargs.get("full_config", {}))
        return kind

    def find_legacy(stock: Any, config: Any, *args: Any, **kwargs: Any) -> Any:
        prepare((found := stock(config, *args, **kwargs))[0], config)
        return found

    _wrap(serialization_lib, "_retrieve_class_or_fn", find)
    _wrap(legacy_serialization, "class_and_config_for_serialized_keras_object", find_legacy)


def check_configs_first(check: Callable[[Any], None]) -> None:
    """Calls `check` on a model before its file is opened, which would empty an earlier one."""

    def save(stock: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
        check(model)
        return stock(model, *args, **kwargs)

    _wrap(saving_lib, "save_model", save)
    _wrap(legacy_h5_format, "save_model_to_hdf5", save)


def watch_weights(
    note_for: Callable[[Any], str | None],
    receiving: Callable[..., AbstractContextManager[Any]],
) -> None:
    """Writes a model's note beside its weights, and reads weights within `receiving`.

    This covers every HDF5 file: `.keras`, `.weights.h5`, shards, presets, pickles and `.h5`.
    """

    def save(stock: Any, model: Any, *args: Any, **kwargs: Any) -> None:
        def save_own(store: Any) -> None:
            own(store)
            _attributes(store)[NOTE] = note

        if not _is_whole_model(model, kwargs) or (note := note_for(model)) is None:
            return stock(model, *args, **kwargs)
        own = model.save_own_variables
        with overridden(model, save_own_variables=save_own):
            stock(model, *args, **kwargs)

    def load(stock: Any, model: Any, *args: Any, **kwargs: Any) -> None:
        if not _is_whole_model(model, kwargs) or not (store := kwargs.get("weights_store")):
            return stock(model, *args, **kwargs)
        shapes = (
            _shapes_in(store.h5_file)
            if kwargs.get("skip_mismatch") and hasattr(store, "h5_file")
            else None
        )
        with receiving(model, _attributes(store.get("")).get(NOTE), shapes):
            stock(model, *args, **kwargs)

    def save_legacy(stock: Any, group: Any, model: Any) -> None:
        stock(group, model)
        if (note := note_for(model)) is not None:
            group.attrs[NOTE] = note

    def load_legacy(stock: Any, group: Any, model: Any, *args: Any, **kwargs: Any) -> None:
        skips = kwargs.get("skip_mismatch", args and args[0])
        with receiving(model, group.attrs.get(NOTE), _shapes_in(group) if skips else None):
            stock(group, model, *args, **kwargs)

    _wrap(saving_lib, "_save_state", save)
    _wrap(saving_lib, "_load_state", load)
    _wrap(legacy_h5_format, "save_weights_to_hdf5_group", save_legacy)
    _wrap(legacy_h5_format, "load_weights_from_hdf5_group", load_legacy)
    _wrap(legacy_h5_format, "load_weights_from_hdf5_group_by_name", load_legacy)


def _shapes_in(group: Any) -> set[Any]:
    shapes: set[Any] = set()
    group.visititems(lambda _, item: shapes.add(getattr(item, "shape", None)))
    return shapes


def _is_whole_model(saveable: Any, arguments: dict[str, Any]) -> bool:
    return isinstance(saveable, keras.Model) and arguments.get("inner_path") == ""


def _attributes(store: Any) -> Any:
    group = getattr(store, "_h5_entry_group", None)
    return group.attrs if isinstance(group, h5py.Group) else {}


@contextmanager
def own_sharing_scope() -> Iterator[None]:
    """Keras's scope for shared objects, which would end that of a file that is being loaded."""
    with ExitStack() as stack:
        for name in ("shared_objects/id_to_obj_map", "shared_objects/id_to_config_map"):
            before = global_state.get_global_attribute(name)
            stack.callback(global_state.set_global_attribute, name, before)
        with serialization_lib.ObjectSharingScope():
            yield
