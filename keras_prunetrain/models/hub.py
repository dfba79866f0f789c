"""The image classifiers of keras-hub, by a preset's name, address or folder."""

import importlib.util
import io
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_prunetrain.checks import first_line

_INSTALL = 'pip install "keras-prunetrain[hub]"'


def is_preset(name: str) -> bool:
    if "://" in name or Path(name, "config.json").is_file():
        return True
    is_installed = "_" in name and importlib.util.find_spec("keras_hub") is not None
    return is_installed and name in _keras_hub().models.ImageClassifier.presets


def _keras_hub() -> Any:
    try:
        return importlib.import_module("keras_hub")
    except (ImportError, AttributeError) as error:  # The second, on a Keras that is too new for it.
        raise ValueError(
            f"A keras-hub preset needs: {_INSTALL}. Received: {first_line(error)}"
        ) from None


def load_classifier(preset: str) -> Any:
    """The preset's task, with its preprocessor and a head that is still to be replaced."""
    classifier = _keras_hub().models.ImageClassifier
    try:
        # Some converters print a line for each layer.
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            return classifier.from_preset(preset, num_classes=2)
    except Exception as error:  # Each hub's client has errors of its own.
        advice = (
            "It must hold an image classifier, or the backbone of one."
            if Path(preset).is_dir()
            else "Check that it names an image classifier. If this machine is offline, run "
            f'keras_hub.models.ImageClassifier.from_preset("{preset}").save_to_preset("preset") '
            "on one that isn't, bring that folder, and pass --model=preset."
        )
        raise ValueError(
            f"Can't load {preset}. {advice} keras-hub said: {first_line(error)}"
        ) from None


def body(task: Any) -> Any:
    """The backbone, if it puts out maps. Otherwise the task, which knows how to pool its tokens."""
    outputs = task.backbone.outputs
    return task.backbone if len(outputs) == 1 and outputs[0].ndim == 4 else task


def normalizer(task: Any) -> Any | None:
    """A stock layer that does to the pixels' values what the task's preprocessor does."""
    if (converter := getattr(task.preprocessor, "image_converter", None)) is None:
        return None
    corners = np.multiply.outer([0, 255], np.ones((8, 8, task.inputs[0].shape[-1]), "float32"))
    black, white = np.asarray(converter(corners.astype("float32")), float).mean((1, 2))
    scale = (white - black) / 255
    return keras.layers.Rescaling(scale.tolist(), black.tolist(), dtype="float32", name="normalize")
