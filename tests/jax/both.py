"""Prunes a few models on the present backend, or compares it with what the other one left."""

import sys
from pathlib import Path

import keras
import numpy as np
from keras import layers

from keras_prunetrain import GroupLasso, PruneTrainCallback, load_weights
from tests.helpers import LOSS, deep_stack, images, residual

X, Y = images(96)


def with_blocks():
    model = residual()
    model.get_layer("drop").rate = 0.0
    return model


def with_norms():
    inputs = keras.Input(X.shape[1:])
    x = layers.Conv2D(32, 3, kernel_regularizer=GroupLasso(1e-4, input_groups=False))(inputs)
    x = layers.Conv2D(32, 3, activation="relu")(layers.LayerNormalization()(x))
    x = x * keras.ops.sigmoid(keras.ops.mean(x, -1, keepdims=True))
    return keras.Model(inputs, layers.Dense(3)(layers.GlobalAveragePooling2D()(x)))


def with_skips():
    return keras.Sequential([keras.Input(X.shape[1:]), *deep_stack()])


MODELS = (with_blocks, with_norms, with_skips)


def trained(make):
    """The backends draw other random numbers, so the weights are NumPy's."""
    model, random = make(), np.random.default_rng(0)
    for kernel in (weight for weight in model.weights if len(weight.shape) > 1):
        kernel.assign(random.normal(0, np.prod(kernel.shape[:-1]) ** -0.5, kernel.shape))
    rate = keras.optimizers.schedules.CosineDecay(0.01, 30)
    model.compile(keras.optimizers.SGD(rate, 0.9), LOSS)
    callback = PruneTrainCallback(interval=1, max_batch_size=40, memory_limit=1e9, verbose=False)
    logs = model.fit(X, Y, 16, epochs=3, shuffle=False, callbacks=[callback], verbose=0).history
    assert logs["flops_ratio"][-1] <= 0.5 and logs["batch_size"][-1] == 40
    return model


def store(folder):
    folder.mkdir()
    for make in MODELS:
        model, stem = trained(make), folder / make.__name__
        model.save(f"{stem}.keras")
        model.save_weights(f"{stem}.weights.h5")
        np.save(stem, model(X))


def compare(folder):
    for make in MODELS:
        stem = folder / make.__name__
        whole = keras.models.load_model(f"{stem}.keras")
        for model in (whole, load_weights(make(), f"{stem}.weights.h5")):
            np.testing.assert_allclose(model(X), np.load(f"{stem}.npy"), atol=1e-5)
        assert int(whole.optimizer.iterations) == 18


if __name__ == "__main__":
    compare(Path(sys.argv[1]))
    store(Path(sys.argv[2]))
