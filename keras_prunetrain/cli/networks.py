"""The network that a run starts from: one of ours, one of Keras's, a preset, or the user's file."""

import hashlib
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_prunetrain.cli import recipe
from keras_prunetrain.cli.defaults import follows_paper
from keras_prunetrain.cli.devices import is_miscompiled, resolve_precision
from keras_prunetrain.cli.options import MODELS, is_application, network_name
from keras_prunetrain.data import ImageData
from keras_prunetrain.data.store import Sizes
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.models import applications, hub, transfer
from keras_prunetrain.models.blocks import initialize_as_authors
from keras_prunetrain.models.catalog import make_model, narrowed
from keras_prunetrain.surgery.precision import precision_of, with_precision
from keras_prunetrain.surgery.record import fingerprint

# Networks trained on ImageNet know photos at about the second size, and do badly under the first.
PRETRAINED_SIZES = (96, 224)


@dataclass(frozen=True)
class Start:
    """The network as it is before the first step."""

    model: Any
    precision: str
    from_logits: bool = True
    note: str = ""


class Origin:
    """Reads what it can before the data is loaded, as the data's size may depend on it.

    Attributes:
        fingerprint: A hash of the weights that the run starts from, if a file holds them.
        scaling: A preset's scaling of the pixels, if keras-hub alone wouldn't give it that.
    """

    def __init__(self, flags: Any) -> None:
        self._flags = flags
        self._given = _load(flags.initial_model) if flags.initial_model else None
        self.is_ours = self._given is None and flags.model in MODELS
        is_preset = self._given is None and not (self.is_ours or is_application(flags.model))
        self._task = hub.load_classifier(flags.model) if is_preset else None
        self.is_pretrained = not self.is_ours and flags.weights != "none"
        self.name = network_name(flags)
        source = self._given if self._task is None else self._task.backbone
        self.fingerprint = _fingerprint(source, flags.weights)
        self.scaling = None if self._task is None else hub.supplied_scaling(self._task)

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
        elif self._task is not None and (own := self._task.inputs[0].shape[1]):
            return int(own)
        elif self._flags.model in MODELS:
            return None
        return max(min(low, high), min(sizes.median_side, high))

    def start(self, data: ImageData) -> Start:
        flags, classes = self._flags, len(data.class_names)
        if self._given is not None:
            return _adapted(_at_precision(self._given, flags), data)
        if self._task is not None:
            return _from_task(self._task, flags, data)
        is_depthwise = applications.is_depthwise(flags.model)
        precision = resolve_precision(flags.precision, is_depthwise, flags.jit_compile)
        keras.config.set_dtype_policy(precision)
        if self.is_ours:
            images = keras.Input(data.input_shape, name="images")
            model = make_model(flags.model, images, classes, recipe.normalizer(data))
            if flags.widths:
                model = narrowed(model, recipe.read_widths(flags.widths))
            if follows_paper(flags):
                initialize_as_authors(model.layers[-1])
            return Start(model, precision)
        model = applications.classifier(flags.model, data.input_shape, classes, flags.weights)
        note = "with ImageNet's weights" if flags.weights == "imagenet" else ""
        return Start(model, precision, note=note)


def _from_task(task: Any, flags: Any, data: ImageData) -> Start:
    if task.preprocessor is None:
        warnings.warn(
            f"{flags.model} doesn't say how its pixels were scaled, so they get a mean of 0 and a "
            "deviation of 1. For another scaling, save its `ImageConverter` to the same folder.",
            stacklevel=2,
        )
    normalizer = recipe.normalizer(data) if task.preprocessor is None else hub.normalizer(task)
    model = transfer.refitted(hub.body(task), data.input_shape, len(data.class_names), normalizer)
    is_depthwise = any(
        isinstance(layer, keras.layers.DepthwiseConv2D) or getattr(layer, "groups", 1) > 1
        for layer in all_layers(model)
    )
    precision = resolve_precision(flags.precision, is_depthwise, flags.jit_compile)
    model = model if precision == precision_of(model) else with_precision(model, precision)
    return Start(model, precision, note="from keras-hub")


def _fingerprint(given: Any, weights: str) -> str | None:
    if given is not None:  # Its file also holds the date on which it was saved.
        return fingerprint(given.get_weights())
    if weights in ("imagenet", "none") or not Path(weights).is_file():
        return None
    with open(weights, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _at_precision(model: Any, flags: Any) -> Any:
    """The user's model keeps its own precision, unless they name one or XLA would get it wrong."""
    policies = {layer.dtype_policy.name for layer in all_layers(model)}
    if flags.precision == "auto" and not any(
        is_miscompiled(p, flags.jit_compile) for p in policies
    ):
        return model
    precision = resolve_precision(flags.precision, jit_compile=flags.jit_compile)
    if fixed := sorted(policies & {"bfloat16", "float16", "float64"}):
        raise ValueError(
            f"--initial_model keeps its weights in {fixed[0]}, so it can't train in {precision}. "
            "Drop --precision and --jit_compile, or save it in float32 or a mixed precision."
        )
    return model if policies == {precision} else with_precision(model, precision)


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
    return Start(model, precision_of(model), not gives_probabilities, ", ".join(notes))
