"""A trained network, and a runtime whose clock is a formula, for the tests of the budgets."""

import functools

import keras
from keras import layers

from keras_prunetrain import analyze
from keras_prunetrain.measuring import bench
from keras_prunetrain.measuring.runtime import Loaded, Runtime
from tests.helpers import LOSS, images

X, Y = images(192)
HELD_OUT = images(96, seed=1)


def network():
    inputs = keras.Input((6, 6, 3))
    x = layers.Conv2D(32, 3, padding="same", activation="relu", name="stem")(inputs)
    y = layers.Conv2D(64, 3, padding="same", activation="relu", name="in")(x)
    y = layers.BatchNormalization(momentum=0.5)(layers.Conv2D(32, 1, name="out")(y))
    x = layers.Conv2D(96, 3, 2, activation="relu", name="last")(layers.Add()([x, y]))
    x = layers.Dense(128, activation="relu", name="hidden")(layers.Flatten()(x))
    model = keras.Model(inputs, layers.Dense(3, name="logits")(x))
    model.compile(keras.optimizers.Adam(0.002), LOSS, metrics=["accuracy"])
    return model


@functools.cache
def trained_weights():
    keras.utils.set_random_seed(0)
    (model := network()).fit(X, Y, 16, epochs=2, verbose=0)
    return list(model.get_weights())


def trained(weights=None):
    (model := network()).set_weights(weights or trained_weights())
    return model


def weight_bytes(model):
    return sum(weight.nbytes for weight in model.get_weights())


def seconds(model):
    """Not in proportion to the FLOPs, so the estimate alone doesn't get it right."""
    return 1e-4 + 5e-10 * analyze(model).flops + 1e-5 * model.count_params() ** 0.5


def use_made_up_clock(monkeypatch):
    """Each run then returns its own time. Returns the sizes of the networks that get timed."""
    timed = []

    def load(self, model, inputs):
        timed.append(model.count_params())
        return Loaded(lambda: seconds(model), weight_bytes(model))

    monkeypatch.setattr(Runtime, "load", load)
    monkeypatch.setattr(bench, "median_seconds", lambda runs, *_: [run() for run in runs])
    return timed
