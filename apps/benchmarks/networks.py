"""The benchmark's Keras networks, dense and uniformly narrow."""

import math
from typing import Any

import keras
import numpy as np
from keras import layers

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


def compile_for(name: str, model: Any, learning_rate: float, steps: int) -> None:
    if name != "plain_adam":
        decay = 0 if name == "plain_sgd" else 5e-4
        recipe.compile_sgd(model, recipe.step_schedule(learning_rate, steps), weight_decay=decay)
    else:
        loss = keras.losses.CategoricalCrossentropy(from_logits=True)
        model.compile("adam", loss, metrics=["accuracy"])


def uniformly_narrow(model: Any, flops_ratio: float) -> Any:
    """`model` with all widths scaled alike, at round numbers, and nearest to `flops_ratio`."""
    spec, dense = width_spec(model), analyze(model).flops
    choices = {
        tuple(
            w if name == "logits" else _round(w * scale, parts)
            for name, w in spec["widths"].items()
        )
        for scale in math.sqrt(flops_ratio) * np.linspace(0.94, 1.06, 7)
        for parts in (4, 8)
    }
    models = [
        narrowed(model, {**spec, "widths": dict(zip(spec["widths"], widths, strict=True))})
        for widths in sorted(choices)
    ]
    return min(models, key=lambda narrow: abs(analyze(narrow).flops / dense - flops_ratio))


def _round(width: float, parts: int) -> int:
    """To a multiple of a power of two that goes at least `parts` times into `width`."""
    block = min(32, max(4, 2 ** int(math.log2(max(width / parts, 1)))))
    return max(1, round(width / block)) * block
