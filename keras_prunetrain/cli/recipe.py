"""The paper's training recipe: the model, its L2, SGD and the learning-rate schedule."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_prunetrain.data import ImageData
from keras_prunetrain.internals.trainer import all_layers

DECAY_SHARES = (0.5, 0.75)


def normalizer(data: ImageData) -> Any:
    """The model's first layer, so that it takes raw pixels wherever it is exported to."""
    scale = 1 / np.maximum(data.std, 1.0)
    offset = -scale * data.mean
    return keras.layers.Rescaling(
        scale.tolist(), offset.tolist(), dtype="float32", name="normalize"
    )


def read_widths(path: str) -> Any:
    try:
        return json.loads(Path(path).read_bytes())
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--widths must be a run's widths.json. Received: {path} ({error})"
        ) from None


def load_initial_model(path: str, data: ImageData) -> Any:
    """A user's model, checked against the data."""
    if not Path(path).is_file():
        raise ValueError(f"--initial_model must be a .keras file. Received: {path}, not a file")
    try:
        model = keras.models.load_model(path, compile=False)
    except Exception as error:
        raise ValueError(
            "--initial_model must be a .keras file of stock Keras layers; for layers of your own, "
            f"use the callback. Received: {path} ({str(error)[:200]})"
        ) from None
    wanted = (data.input_shape, (len(data.class_names),))
    shapes = [x.shape[1:] for x in [*getattr(model, "inputs", []), *getattr(model, "outputs", [])]]
    if len(shapes) != 2 or not all(map(_matches, shapes, wanted)):
        raise ValueError(
            f"--initial_model must take {wanted[0]} images and give {wanted[1][0]} outputs, as "
            f"the data has; --image_size changes the images. Received: shapes {shapes}"
        )
    return model


def _matches(shape: Sequence[int | None], wanted: Sequence[int]) -> bool:
    return len(shape) == len(wanted) and all(
        a in (None, b) for a, b in zip(shape, wanted, strict=True)
    )


def gives_probabilities(model: Any, data: ImageData) -> bool:
    outputs = np.asarray(model(next(iter(data.test(4)))[0]), "float32")
    return bool((outputs >= 0).all() and np.allclose(outputs.sum(-1), 1, atol=0.02))


def step_schedule(
    rate: float, steps: int, decay_steps: Sequence[float] = (), repeats: int = 1
) -> Any:
    """`rate`, falling tenfold at each of `decay_steps`; from the top again for each repeat."""
    decays = [d for d in sorted(decay_steps or [s * steps for s in DECAY_SHARES]) if d < steps]
    starts = [repeat * steps + d for repeat in range(repeats) for d in [0, *decays]]
    rates = [rate * 0.1**i for i in range(len(decays) + 1)] * repeats
    if len(rates) == 1:
        return rate
    # Keras counts a boundary as the last step of the rate before it.
    boundaries = [math.ceil(start) - 1 for start in starts[1:]]
    return keras.optimizers.schedules.PiecewiseConstantDecay(boundaries, rates)


def compile_sgd(
    model: Any,
    learning_rate: Any,
    momentum: float = 0.9,
    weight_decay: float = 5e-4,
    from_logits: bool = True,
    jit_compile: bool = False,
) -> None:
    """L2 goes in the loss, as Keras's `weight_decay` bypasses momentum and is far weaker."""
    for variable in model.trainable_weights if weight_decay else ():
        variable.regularizer = variable.regularizer or keras.regularizers.L2(weight_decay / 2)
    optimizer = keras.optimizers.SGD(learning_rate, momentum)
    if any(layer.compute_dtype == "float16" for layer in all_layers(model)):
        optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
    loss = keras.losses.CategoricalCrossentropy(from_logits=from_logits, dtype="float32")
    accuracy = keras.metrics.CategoricalAccuracy(name="accuracy")
    model.compile(optimizer, loss, metrics=[accuracy], jit_compile=jit_compile)
