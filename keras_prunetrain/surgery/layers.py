"""Making layers: one like another but for its widths, and stand-ins for those that go."""

from typing import Any

import keras
import numpy as np

from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.nodes import is_stock

RESIZING_SUFFIX = "_resizing"
_OBJECTS = ("activation", "_initializer", "_regularizer", "_constraint")


def remake(operation: Any, changes: dict[str, Any]) -> Any:
    """An unbuilt layer like `operation`, with `changes` to its config."""
    # The live objects go in, so that the user's own need neither a config nor registration.
    objects = {key: value for key, value in vars(operation).items() if key.endswith(_OBJECTS)}
    unnamed = {key: None for key in objects if key.endswith(("_regularizer", "_constraint"))}
    with overridden(operation, **unnamed):
        config = operation.get_config()
    config.update({key: any_shape(value) for key, value in objects.items() if key in config})
    config["dtype"] = operation.dtype_policy.name
    if is_stock(type(operation)):
        return type(operation)(**{**config, **changes})
    return type(operation).from_config({**config, **changes})


def without_lora(layer: Any) -> dict[str, Any]:
    """The changes to a layer's config for one that holds its `kernel`, which includes any LoRA."""
    return {"lora_rank": None, "lora_alpha": None} if getattr(layer, "lora_rank", None) else {}


def any_shape(value: Any) -> Any:
    """An initializer that holds a whole array fits only the old shape."""
    if isinstance(value, keras.initializers.Constant) and np.ndim(value.value):
        return keras.initializers.Zeros()
    return value


def passing_layer(layer: Any) -> Any:
    """What takes the place, and the name, of a layer that is skipped."""
    options = {"name": layer.name, "dtype": layer.dtype_policy.name}
    if getattr(layer, "activation", None) in (None, keras.activations.linear):
        return keras.layers.Identity(**options)
    return keras.layers.Activation(layer.activation, **options)


def resizing_layer(stem: Any, height: int, width: int, data_format: str) -> Any:
    """What shrinks the images on their way into `stem`."""
    dtype = stem.dtype_policy.name if isinstance(stem, keras.Layer) else None
    name = stem.name + RESIZING_SUFFIX
    return keras.layers.Resizing(height, width, data_format=data_format, name=name, dtype=dtype)


def scaled_images(new: int, old: int, data_format: str, images: Any) -> Any:
    """Symbolic images of any size, resized bilinearly so that `old` pixels become `new`.

    No stock layer takes a ratio, and one of ours would be needed wherever the file is loaded. So a
    constant kernel resizes each block of pixels. What doesn't fill a last block is cropped.
    """
    centres = (np.arange(new) + 0.5) * old / new - 0.5
    shares = np.maximum(1 - np.abs(np.arange(old)[:, None] - centres), 0)
    channels = np.eye(images.shape[-1 if data_format == "channels_last" else 1])
    kernel = np.einsum("ia,jb,cd->ijcabd", shares, shares, channels).astype("float32")
    kernel = kernel.reshape(old, old, len(channels), -1)
    images = images if images.dtype == "float32" else keras.ops.cast(images, "float32")
    blocks = keras.ops.conv(images, kernel, old, data_format=data_format)
    return blocks if new == 1 else keras.ops.depth_to_space(blocks, new, data_format)


def offset_layer(name: str, offset: list[Any] | None, dtype: Any) -> Any:
    """What takes the place, and the name, of an add that has lost its residual branch."""
    if offset is None:
        return keras.layers.Identity(name=name, dtype=dtype)
    return keras.layers.Rescaling(1.0, offset, name=name, dtype=dtype)
