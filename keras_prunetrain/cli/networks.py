"""The network that a run starts from: one of ours, one of Keras's, or the user's file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_prunetrain.cli import recipe
from keras_prunetrain.cli.defaults import follows_paper
from keras_prunetrain.cli.devices import resolve_precision
from keras_prunetrain.cli.options import MODELS
from keras_prunetrain.data import ImageData
from keras_prunetrain.data.store import Sizes
from keras_prunetrain.models import applications, transfer
from keras_prunetrain.models.blocks import initialize_as_authors
from keras_prunetrain.models.catalog import make_model, narrowed

# Networks trained on ImageNet know photos at about the second size, and do badly under the first.
PRETRAINED_SIZES = (96, 224)


@dataclass(frozen=True)
class Start:
    model: Any
    from_logits: bool = True
    note: str = ""


class Origin:
    """Reads what it can before the data is loaded, as the data's size may depend on it."""

    def __init__(self, flags: Any) -> None:
        self._flags = flags
        self._given = _load(flags.initial_model) if flags.initial_model else None
        is_application = self._given is None and flags.model not in MODELS
        self.is_pretrained = self._given is not None or (is_application and flags.weights != "none")
        self.name = Path(flags.initial_model).stem if flags.initial_model else flags.model

    def image_size(self, sizes: Sizes) -> int | None:
        """The side that suits the network; `None` leaves it to the data."""
        low, high = PRETRAINED_SIZES
        if (model := self._given) is not None:
            height, width, _ = model.inputs[0].shape[1:]
            same_classes = model.outputs[0].shape[1:] == (sizes.classes,)
            if sizes.uniform == (height, width) or (same_classes and None in (height, width)):
                return None
            high = min(height or high, width or high)
            if not transfer.takes_other_sizes(model):
                return int(high)
        elif self._flags.model in MODELS:
            return None
        return max(min(low, high), min(sizes.median_side, high))

    def start(self, data: ImageData) -> Start:
        flags, classes = self._flags, len(data.class_names)
        if self._given is not None:
            return _adapted(self._given, data)
        if flags.model in MODELS:
            keras.config.set_dtype_policy(resolve_precision(flags.precision))
            images = keras.Input(data.input_shape, name="images")
            model = make_model(flags.model, images, classes, recipe.normalizer(data))
            if flags.widths:
                model = narrowed(model, recipe.read_widths(flags.widths))
            if follows_paper(flags):
                initialize_as_authors(model.layers[-1])
            return Start(model)
        is_depthwise = applications.is_depthwise(flags.model)
        keras.config.set_dtype_policy(resolve_precision(flags.precision, is_depthwise))
        model = applications.classifier(flags.model, data.input_shape, classes, flags.weights)
        return Start(model, note="with ImageNet's weights" if flags.weights == "imagenet" else "")


def _load(path: str) -> Any:
    if not Path(path).is_file():
        raise ValueError(f"--initial_model must be a .keras file. Received: {path}, not a file")
    try:
        model = keras.models.load_model(path, compile=False)
    except Exception as error:
        raise ValueError(
            "--initial_model must be a .keras file of stock Keras layers; for layers of your own, "
            f"use the callback. Received: {path} ({str(error)[:200]})"
        ) from None
    inputs, outputs = getattr(model, "inputs", []), getattr(model, "outputs", [])
    if len(inputs) != 1 or len(outputs) != 1 or inputs[0].ndim != 4:
        raise ValueError(
            "--initial_model must take one batch of images and give one output. "
            f"Received: shapes {[x.shape[1:] for x in [*inputs, *outputs]]}"
        )
    return model


def _adapted(model: Any, data: ImageData) -> Start:
    classes, notes = len(data.class_names), []
    shape = model.inputs[0].shape[1:]
    fits = all(own in (None, wanted) for own, wanted in zip(shape, data.input_shape, strict=True))
    if model.outputs[0].shape[1:] != (classes,):
        model = transfer.refitted(model, data.input_shape, classes)
        notes.append(f"with a new head for {classes:,} classes")
    elif not fits:
        model = transfer.refitted(model, data.input_shape)
    outputs = np.asarray(model(next(iter(data.test(4)))[0]), "float32")
    gives_probabilities = (outputs >= 0).all() and np.allclose(outputs.sum(-1), 1, atol=0.02)
    return Start(model, not gives_probabilities, ", ".join(notes))
