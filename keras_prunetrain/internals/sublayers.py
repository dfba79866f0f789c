"""The tree of a layer's sublayers, and building it again without calling it."""

from typing import Any

import keras
from keras.src.utils.python_utils import is_default


def children(layer: Any) -> list[Any]:
    """The layers directly in `layer`, without inputs and a Sequential model's own graph."""
    inner = layer.layers if isinstance(layer, keras.Model) else layer._layers
    return [child for child in inner if not isinstance(child, keras.layers.InputLayer)]


def walk(root: Any) -> list[Any]:
    """`root` and every layer in it, once each, in an order that its constructor decides."""
    found, stack = {}, [root]
    while stack:
        if id(layer := stack.pop()) not in found:
            found[id(layer)] = layer
            stack += children(layer)[::-1]
    return list(found.values())


def own_variables(layer: Any) -> list[Any]:
    return [*layer._trainable_variables, *layer._non_trainable_variables]


def build_tree(layer: Any) -> list[Any]:
    """As JSON: whether `layer` is built, for which shapes, its children's trees, any LoRA rank."""
    config = keras.saving.serialize_keras_object(layer.get_build_config())
    lora = [layer.lora_rank] if getattr(layer, "lora_enabled", False) else []
    return [layer.built, config, [build_tree(child) for child in children(layer)], *lora]


def build_from_tree(layer: Any, tree: list[Any]) -> None:
    """Gives a newly constructed `layer` the weights that the one in `build_tree` had."""
    was_built, stored, subtrees, *lora = tree
    config = keras.saving.deserialize_keras_object(stored)
    if was_built and config and not layer.built and not is_default(layer.build):
        layer.build_from_config(config)
    with layer._open_name_scope():
        for child, subtree in zip(children(layer), subtrees, strict=False):
            build_from_tree(child, subtree)
    if was_built and not layer.built:
        shapes = config and config.get("shapes_dict", config)
        layer._build_shapes_dict, layer.built = shapes, True
    if lora and not layer.lora_enabled:
        layer.enable_lora(*lora)
