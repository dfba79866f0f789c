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
from keras_prunetrain.models.pixel_scaling import PROCESSOR_FILE, Scaling, stated_scaling

_INSTALL = 'pip install keras-hub huggingface-hub safetensors "keras<3.16"'
# The name of an image converter that we put in the place of keras-hub's.
_SUPPLIED = "stated_scaling"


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
    """The preset's task, with its scaling of the pixels and a head that is still to be replaced."""
    classifier = _keras_hub().models.ImageClassifier
    # `Backbone.save_to_preset` writes no converter, and keras-hub would insist on one.
    files = {file.name for file in Path(preset).glob("*.json")}
    is_bare = "metadata.json" in files and not files & {"task.json", "image_converter.json"}
    options = {"preprocessor": None} if is_bare else {}
    try:
        # Some converters print a line for each layer.
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            task = classifier.from_preset(preset, num_classes=2, **options)
    except Exception as error:  # Each hub's client has errors of its own.
        raise ValueError(
            f"Can't load {preset}. {_advice(preset, error)} keras-hub said: {first_line(error)}"
        ) from None
    try:
        if not is_bare or PROCESSOR_FILE in files:
            _supply_scaling(task, preset)
    except (OSError, ValueError) as error:
        raise ValueError(f"Can't tell how {preset} wants its pixels scaled: {error}") from None
    return task


def _advice(preset: str, error: Exception) -> str:
    if "Unable to find a subclass" in str(error):
        return (
            "keras-hub has no image classifier for this kind of network. Put the scaling of the "
            "pixels and a head on its backbone yourself, and train that with the callback."
        )
    if Path(preset).is_dir():
        return "It must hold what `save_to_preset` wrote for an image classifier or its backbone."
    # Saving a task from Hugging Face as a preset may lose its scaling.
    fetch = (
        f'huggingface_hub.snapshot_download("{preset.removeprefix("hf://")}", local_dir="preset")'
        if preset.startswith("hf://")
        else f'keras_hub.models.ImageClassifier.from_preset("{preset}").save_to_preset("preset")'
    )
    return (
        f"Check that it names an image classifier. If this machine is offline, run {fetch} on one "
        "that isn't, bring that folder, and pass --model=preset."
    )


def _supply_scaling(task: Any, preset: str) -> None:
    """keras-hub passes over the scaling of most networks from Hugging Face, or a part of it."""
    own = _scaling_of(task)
    stated = stated_scaling(preset, task.inputs[0].shape[-1], own is not None)
    if stated is None and own is None:
        raise ValueError(
            f"it has no image converter, and no {PROCESSOR_FILE}. If it came from Hugging Face, "
            "copy that file into its folder. Otherwise save it with a preprocessor that has a "
            "`keras_hub.layers.ImageConverter`; one without arguments leaves the pixels alone."
        )
    if stated is not None and (own is None or not np.allclose(own, stated, 1e-3, 1e-6)):
        hub = _keras_hub()
        converter = hub.layers.ImageConverter(**stated._asdict(), dtype="float32", name=_SUPPLIED)
        task.preprocessor = hub.models.ImageClassifierPreprocessor(converter)


def _converter(task: Any) -> Any:
    return getattr(task.preprocessor, "image_converter", None)


def _scaling_of(task: Any) -> Scaling | None:
    if (converter := _converter(task)) is None:
        return None
    # At the converter's own size, so that it pads nothing.
    shape = (*(converter.image_size or (8, 8)), task.inputs[0].shape[-1])
    extremes = np.multiply.outer([0, 255], np.ones(shape)).astype("float32")
    black, white = np.asarray(converter(extremes), float).mean((1, 2))
    return Scaling(((white - black) / 255).tolist(), black.tolist())


def supplied_scaling(task: Any) -> list[list[float]] | None:
    """The scale and the offset, if keras-hub alone would have given the task none or others."""
    if (converter := _converter(task)) is None or converter.name != _SUPPLIED:
        return None
    return [list(converter.scale), list(converter.offset)]


def body(task: Any) -> Any:
    """The backbone, if it puts out maps. Otherwise the task, which knows how to pool its tokens."""
    outputs = task.backbone.outputs
    return task.backbone if len(outputs) == 1 and outputs[0].ndim == 4 else task


def normalizer(task: Any) -> Any:
    """A stock layer that does to the pixels' values what the task's preprocessor does."""
    if (scaling := _scaling_of(task)) is None:
        raise ValueError(f"'{task.name}' has no preprocessor that says how to scale its pixels.")
    return keras.layers.Rescaling(*scaling, dtype="float32", name="normalize")
