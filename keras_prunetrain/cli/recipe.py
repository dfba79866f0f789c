"""Compiling the model: the optimizer, its decay of the weights and its schedule."""

import itertools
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


class WarmedUp(keras.optimizers.schedules.LearningRateSchedule):
    """Cycles of the given lengths. In each, the rate rises from zero and then follows `after`."""

    def __init__(self, after: Any, lengths: Sequence[int], warmup: float, is_cosine: bool) -> None:
        self._after, self._warmup, self._is_cosine = after, warmup, is_cosine
        self._edges = np.cumsum([0, *lengths]).astype("float32")

    def __call__(self, step: Any) -> Any:
        now = keras.ops.cast(step, "float32") + 0.5
        done = keras.ops.zeros(())
        for start, end in itertools.pairwise(self._edges):
            done = keras.ops.where(
                now > start, keras.ops.minimum((now - start) / (end - start), 1), done
            )
        factor = keras.ops.minimum(done / max(self._warmup, 1e-9), 1)
        if self._is_cosine:
            falling = keras.ops.maximum(done - self._warmup, 0) / (1 - self._warmup)
            factor *= (1 + keras.ops.cos(math.pi * falling)) / 2
        return factor * (self._after(step) if callable(self._after) else self._after)


def compile_by(flags: Any, model: Any, from_logits: bool, epoch_steps: int, repeats: int) -> None:
    """For settled flags. The schedule starts from the top `repeats` times."""
    steps, rate = flags.epochs * epoch_steps, flags.learning_rate
    if flags.schedule == "step":
        decays = [int(epoch) * epoch_steps for epoch in flags.lr_decay_epochs]
        rate = step_schedule(rate, steps, decays, repeats)
    if flags.warmup or flags.schedule == "cosine":
        lengths = [steps] * (repeats - 1) + [steps + flags.finetune_epochs * epoch_steps]
        rate = WarmedUp(rate, lengths, flags.warmup, flags.schedule == "cosine")
    weights = model.trainable_weights
    if flags.optimizer == "sgd":
        optimizer = keras.optimizers.SGD(rate, flags.momentum)
        # L2 goes in the loss, as Keras's `weight_decay` bypasses momentum and is far weaker.
        for weight in weights if flags.weight_decay else ():
            weight.regularizer = weight.regularizer or keras.regularizers.L2(flags.weight_decay / 2)
    else:
        optimizer = keras.optimizers.AdamW(rate, flags.weight_decay, flags.momentum)
        optimizer.exclude_from_weight_decay([weight for weight in weights if len(weight.shape) < 2])
    if any(layer.compute_dtype == "float16" for layer in all_layers(model)):
        optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
    loss = keras.losses.CategoricalCrossentropy(from_logits, flags.label_smoothing, dtype="float32")
    accuracy = keras.metrics.CategoricalAccuracy(name="accuracy")
    model.compile(optimizer, loss, metrics=[accuracy], jit_compile=flags.jit_compile)
