"""Joins our files to Keras's saving and loading. Importing Keras imports this, so it is light."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import keras

# As modules: one of them may be what is importing Keras.
from keras_prunetrain.internals import classes, saving, sublayers


def replay(construct: Callable[[], Any], text: str) -> Any:
    from keras_prunetrain.surgery import pruned_layer

    return pruned_layer.replay(construct, text)


@keras.saving.register_keras_serializable(package="keras_prunetrain")
class PrunedLayer:
    """Version 1 of a pruned layer: an entry of this class, with the dense layer's inside it."""

    def get_config(self) -> dict[str, Any]:
        raise TypeError("A PrunedLayer exists only in files.")

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        stored = {key: value for key, value in config.items() if key != "dense"}
        return replay(
            lambda: keras.saving.deserialize_keras_object(config["dense"]), json.dumps(stored)
        )


def _is_ours(model: Any) -> bool:
    has_history = any(classes.HISTORY in vars(layer) for layer in sublayers.walk(model))
    return has_history or classes.OWNER in vars(model)


def _check_configs(model: Any) -> None:
    for layer in sublayers.walk(model) if isinstance(model, keras.Model) else ():
        if classes.HISTORY in vars(layer) and "get_config" in vars(layer):
            layer.get_config()


def _note_for(model: Any) -> str | None:
    if not _is_ours(model):
        return None
    from keras_prunetrain.surgery.weights import note_for

    return note_for(model)


def _receiving(model: Any, note: str | None) -> AbstractContextManager[Any]:
    if note is None and not _is_ours(model):
        return nullcontext()
    from keras_prunetrain.surgery.weights import receiving

    return receiving(model, note)


saving.watch_configs(replay)
saving.check_configs_first(_check_configs)
saving.watch_weights(_note_for, _receiving)
