"""The config of a pruned layer whose constructor sets its widths: the dense one, and its edits."""

import copy
import json
from collections.abc import Callable
from typing import Any

import keras

from keras_prunetrain.internals.classes import HISTORY
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.saving import PRUNING, accept_pruning
from keras_prunetrain.internals.sublayers import build_from_tree, walk
from keras_prunetrain.saving.formats import PRUNED_LAYER
from keras_prunetrain.surgery.history import class_config, saves_history
from keras_prunetrain.surgery.shrinking import Shrinking


def pruned_config(layer: Any) -> dict[str, Any]:
    history, parts = vars(layer)[HISTORY], walk(layer)
    if len(parts) != history.size:
        raise ValueError(
            f"'{layer.name}' has gained or lost layers since it was pruned, which its config can't "
            "describe. Use `export` for a SavedModel, or put the new layers in a model round it."
        )
    accept_pruning(type(layer), replay)
    quantized = [(i, x) for i, x in enumerate(parts) if x.quantization_mode and x.weights]
    stored = {
        "version": PRUNED_LAYER.version,
        "builds": history.builds,
        "scripts": history.scripts,
        "frozen": [index for index, part in enumerate(parts) if not part.trainable],
        "quantized": [[i, keras.dtype_policies.serialize(x.dtype_policy)] for i, x in quantized],
    }
    config = {**class_config(layer), **copy.deepcopy(history.dense_config)}
    if quantized and "dtype" in config:  # Only float weights can be cut, so that comes first.
        policy = layer.dtype_policy
        policy = getattr(policy, "default_policy", policy).name.rpartition("_from_")[2]
        config["dtype"] = keras.dtype_policies.serialize(keras.DTypePolicy(policy))
    # As text, which no serializer rewrites or spreads over thousands of lines.
    return {**config, PRUNING: json.dumps(stored, separators=(",", ":"))}


def check_configs(model: Any) -> None:
    """Raises whatever saving `model` would, of what is ours."""
    for layer in filter(saves_history, walk(model) if isinstance(model, keras.Model) else ()):
        layer.get_config()


def replay(construct: Callable[[], Any], text: str) -> Any:
    """Constructs the dense layer, and repeats the edits that `pruned_config` stored in `text`."""
    PRUNED_LAYER.check(stored := json.loads(text), "This model's file")
    layer = construct()
    build_from_tree(layer, stored["builds"])
    Shrinking.by_scripts(layer, stored["scripts"], [], Journal())
    parts = walk(layer)
    for index, part in enumerate(parts):
        if part.trainable == (index in stored["frozen"]):
            part.trainable = not part.trainable
    for index, policy in stored.get("quantized", ()):
        parts[index].dtype_policy = keras.dtype_policies.deserialize(policy)
    return layer


@keras.saving.register_keras_serializable(package="keras_prunetrain")
class PrunedLayer:
    """Version 1: an entry of this class in the file, with the dense layer's inside it."""

    def get_config(self) -> dict[str, Any]:
        raise TypeError("A PrunedLayer exists only in files.")

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        text = json.dumps({key: value for key, value in config.items() if key != "dense"})
        return replay(lambda: keras.saving.deserialize_keras_object(config["dense"]), text)
