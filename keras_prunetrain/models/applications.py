"""The networks of `keras.applications`, as classifiers that take raw pixels."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_prunetrain.internals.downloads import downloaded_as
from keras_prunetrain.models.transfer import refitted

_DEPTHWISE = ("ConvNeXt", "EfficientNet", "MobileNet", "NASNet", "Xception")


def is_depthwise(name: str) -> bool:
    return name.startswith(_DEPTHWISE)


def classifier(name: str, input_shape: tuple[int, ...], classes: int, weights: str) -> Any:
    """A network of `keras.applications`, with its preprocessing and a new head.

    Args:
        name: Its name there.
        input_shape: The images' height, width and channels.
        classes: The number of logits.
        weights: `"imagenet"`, `"none"`, or the path of Keras's file without the top.
    """
    make = getattr(keras.applications, name)
    base = _base(make, (*input_shape[:2], 3), weights)
    scale, offset, is_reversed = _preprocessing(sys.modules[make.__module__].preprocess_input)
    if is_reversed:  # It wants blue first. Turning its first kernel round saves a layer.
        kernel = next(layer.kernel for layer in base.layers if hasattr(layer, "kernel"))
        kernel.assign(kernel.numpy()[..., ::-1, :])
    is_identity = np.allclose(scale, 1) and not offset.any()
    layer = keras.layers.Rescaling(
        scale.tolist(), offset.tolist(), dtype="float32", name="normalize"
    )
    return refitted(base, input_shape, classes, None if is_identity else layer)


def _base(make: Any, shape: tuple[int, ...], weights: str) -> Any:
    is_file = weights not in ("imagenet", "none")
    if is_file and not Path(weights).is_file():
        raise ValueError(f"--weights must be imagenet, none or a file. Received: {weights}")
    options = {"include_top": False, "pooling": "avg", "input_shape": shape}
    try:
        with warnings.catch_warnings(action="ignore"):  # That the weights were for another size.
            if is_file:  # Keras scales EfficientNet's inputs only for weights that it downloads.
                with downloaded_as(weights):
                    return make(weights="imagenet", **options)
            return make(weights=None if weights == "none" else weights, **options)
    except Exception as error:
        if found := re.search(r"URL fetch failure on (\S+?):? ", str(error)):
            raise ConnectionError(
                f"Can't download the ImageNet weights of {make.__name__}. Fetch {found[1]} on a "
                f"machine that can, and pass --weights={found[1].rpartition('/')[2]}; or train "
                "from scratch with --weights=none."
            ) from None
        advice = (
            "Raise --image_size" if "size" in str(error) else "Pass its weights without the top"
        )
        raise ValueError(
            f"Can't build {make.__name__} for {shape[0]}x{shape[1]} images with "
            f"--weights={weights}. {advice}. Keras said: {str(error)[:200]}"
        ) from None


def _preprocessing(function: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """What `function` does to red, green and blue, and whether it then reverses their order."""
    pixels = np.vstack([np.zeros(3), 255 * np.eye(3)]).astype("float32")[None, None]
    black, *colours = np.asarray(function(pixels))[0, 0]
    matrix = (np.array(colours) - black) / 255
    is_reversed = not matrix[0, 0]
    order = slice(None, None, -1 if is_reversed else 1)
    return np.diag(matrix[:, order]), black[order], is_reversed
