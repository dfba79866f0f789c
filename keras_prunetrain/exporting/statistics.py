"""Giving batch norm the statistics of the final weights, which its moving averages lag behind."""

from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.data import ImageData
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.surgery.copies import copy_model

EXAMPLES = 2048


class FinalStatistics(keras.callbacks.Callback):
    """Measures them before the last validation, so that its accuracy is the saved model's."""

    def __init__(self, data: ImageData, batch_size: int, augment: str) -> None:
        super().__init__()
        # With training's augmentation, as the weights were fitted to its statistics.
        self._batches = data.train(batch_size, augment=augment).take(-(-EXAMPLES // batch_size))
        self._is_due = False

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._is_due = epoch + 1 == self.params["epochs"]

    def on_test_begin(self, logs: Any = None) -> None:
        if self._is_due:
            measure_statistics(self.model, (images for images, _ in self._batches))


def measure_statistics(model: Any, batches: Iterable[Any]) -> None:
    """Sets the moving mean and variance of each batch norm that trains to those over `batches`."""
    if not (norms := _norms(model)):
        return
    # A copy lies outside any strategy, and every worker gets the same figures from it.
    copy = copy_model(model)
    for layer in all_layers(copy):
        if isinstance(layer, keras.layers.Dropout):
            layer.rate = 0.0
    for layer in (twins := _norms(copy)):
        layer.momentum = 0.0
    run = tf.function(lambda images: copy(images, training=True), reduce_retracing=True)
    sums, count = [np.zeros((2, *norm.moving_mean.shape)) for norm in norms], 0
    for images in batches:
        run(images)
        count += len(images)
        for total, twin in zip(sums, twins, strict=True):
            mean = twin.moving_mean.numpy().astype(float)
            total += len(images) * np.stack([mean, twin.moving_variance.numpy() + mean**2])
    with model.distribute_strategy.scope():
        for norm, total in zip(norms, sums, strict=True):
            mean, square = total / count
            norm.moving_mean.assign(mean)
            norm.moving_variance.assign(np.maximum(square - mean**2, 0))


def _norms(model: Any) -> list[Any]:
    kind = keras.layers.BatchNormalization
    found = [layer for layer in all_layers(model) if isinstance(layer, kind) and layer.trainable]
    return sorted(found, key=lambda layer: layer.name)
