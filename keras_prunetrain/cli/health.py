"""Saying when a run has gone wrong, and what is likely to mend it."""

import math
import warnings
from typing import Any

import keras

from keras_prunetrain.data import ImageData

# Reading the loss waits for the device, so it is read only this often.
CHECK_STEPS = 50
# An accuracy counts as near chance within this share of the way from there to perfect.
NEAR_CHANCE = 0.1


class Watchdog(keras.callbacks.Callback):
    """Ends a run whose loss isn't finite, before a checkpoint stores that."""

    def __init__(self, learning_rate: float, precision: str) -> None:
        super().__init__()
        self._advice = f"--learning_rate={learning_rate / 5:.2g}"
        self._advice += " or --precision=float32" if precision == "mixed_float16" else ""

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._epoch = epoch

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if batch % CHECK_STEPS == CHECK_STEPS - 1:
            self._check(logs["loss"])

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._check(logs["loss"])
        if epoch + 1 == self.params["epochs"]:  # No training loss shows what the last step did.
            self._check(logs["val_loss"])

    def _check(self, loss: Any) -> None:
        if not math.isfinite(loss := float(loss)):
            raise ValueError(
                f"Training diverged: the loss became {loss} in epoch {self._epoch + 1}. Start "
                f"again with --overwrite and {self._advice}."
            )


def warn_if_near_chance(logs: dict[str, float], data: ImageData, flags: Any) -> None:
    """`logs` are the last epoch's."""
    chance = max(held for _, _, held in data.class_counts()) / data.test_size
    bar = chance + NEAR_CHANCE * (1 - chance)
    if logs["val_accuracy"] >= bar:
        return
    if logs["accuracy"] >= (1 + bar) / 2:
        advice = (
            f"It fits the training images ({logs['accuracy']:.0%}), so it has learnt them by "
            "heart, or the held-out ones differ. Add images, or start from a pretrained network."
        )
    else:
        advice = (
            "It doesn't fit the training images either. Check the labels; try more --epochs, a "
            f"higher --target_flops, or a --learning_rate under {flags.learning_rate:g}."
        )
    warnings.warn(
        f"The accuracy, {logs['val_accuracy']:.0%}, is near the {chance:.0%} of always naming the "
        f"commonest class. {advice}",
        stacklevel=2,
    )
