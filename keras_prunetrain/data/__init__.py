"""Image data for training: the bundled sample, folders, .npz files and tensorflow-datasets."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from keras_prunetrain.data.augment import AUGMENTATIONS
    from keras_prunetrain.data.errors import DataError
    from keras_prunetrain.data.image_data import ImageData
    from keras_prunetrain.data.load import load_data

__all__ = ["AUGMENTATIONS", "DataError", "ImageData", "load_data"]

# Loaded on first use: the command reads its flags with parts of this package, and must do so
# before TensorFlow is imported.
_MODULES = {
    "AUGMENTATIONS": "augment",
    "DataError": "errors",
    "ImageData": "image_data",
    "load_data": "load",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
