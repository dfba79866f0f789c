"""The benchmark's Keras networks, dense and uniformly narrow."""

import math
from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks.job import WARM_UP
from keras_prunetrain import analyze, width_spec
from keras_prunetrain.cli import recipe
from keras_prunetrain.data import ImageData
from keras_prunetrain.models.blocks import classifier, conv_norm_relu
from keras_prunetrain.models.catalog import make_model, narrowed


def build(name: str, data: ImageData) -> Any:
    images, classes = keras.Input(data.input_shape, name="images"), len(data.class_names)
    if name.startswith("plain"):
        return _plain(images, classes, normalized=name == "plain_sgd")
    if name != "small_vgg":
        return make_model(name, images, classes, recipe.normalizer(data))
    x = recipe.normalizer(data)(images)
    for index, width in enumerate((32, 64, 128, 128)):
        x = layers.MaxPooling2D(name=f"pool{index}")(conv_norm_relu(x, f"conv{index}", width))
    return keras.Model(images, classifier(x, classes), name=name)


def _plain(images: Any, classes: int, normalized: bool) -> Any:
    stack = [images, layers.Rescaling(1 / 255)]
    for width in (32, 64):
        stack.append(layers.Conv2D(width, 3, use_bias=not normalized))
        stack += [layers.BatchNormalization()] if normalized else []
        stack += [layers.ReLU(), layers.MaxPooling2D()]
    head = [layers.Flatten(), layers.Dense(128, activation="relu"), layers.Dense(classes)]
    return keras.Sequential([*stack, *head])


class _WarmedUp(keras.optimizers.schedules.LearningRateSchedule):
    def __init__(self, schedule: Any, steps: float) -> None:
        self._schedule, self._steps = schedule, steps

    def __call__(self, step: Any) -> Any:
        share = (keras.ops.cast(step, "float32") + 1) / self._steps
        return self._schedule(step) * keras.ops.minimum(share, 1.0)


def compile_for(name: str, model: Any, learning_rate: float, steps: int) -> None:
    schedule = recipe.step_schedule(learning_rate, steps)
    if name == "plain_adam":
        loss = keras.losses.CategoricalCrossentropy(from_logits=True)
        model.compile("adam", loss, metrics=["accuracy"])
    elif name == "plain_sgd":
        recipe.compile_sgd(model, schedule, weight_decay=0)
    else:
        recipe.compile_sgd(model, _WarmedUp(schedule, WARM_UP * steps))


def uniformly_narrow(model: Any, flops_ratio: float) -> Any:
    """`model` with all widths scaled alike, at round numbers, and nearest to `flops_ratio`."""
    spec, dense = width_spec(model), analyze(model).flops
    choices = {
        tuple(w if name == "logits" else _round(w * scale) for name, w in spec["widths"].items())
        for scale in math.sqrt(flops_ratio) * np.linspace(0.88, 1.12, 13)
    }
    models = [
        narrowed(model, {**spec, "widths": dict(zip(spec["widths"], widths, strict=True))})
        for widths in sorted(choices)
    ]
    return min(models, key=lambda narrow: abs(analyze(narrow).flops / dense - flops_ratio))


def _round(width: float) -> int:
    """To the blocks that the budget uses. Ragged widths would slow this arm, and flatter ours."""
    block = 32 if width > 128 else 16 if width > 16 else 8
    return max(1, round(width / block)) * block
