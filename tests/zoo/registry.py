"""The zoo's list. Each entry makes a model; its data is random, with the shapes given."""

from dataclasses import dataclass

import keras
import numpy as np
from keras import layers

IMAGE = (8, 8, 3)
ZOO = {}
saveable = keras.saving.register_keras_serializable("zoo")


@dataclass(frozen=True)
class Entry:
    make: object
    inputs: tuple
    targets: tuple | None
    tokens: int | None
    network: str | None

    def data(self, count=32):
        rng = np.random.default_rng(0)
        shape = (count, *self.inputs)
        x = rng.integers(self.tokens, size=shape) if self.tokens else rng.random(shape, "float32")
        return (x,) if self.targets is None else (x, rng.random((count, *self.targets), "float32"))

    def compiled(self):
        model = self.make()
        if hasattr(model, "compile_for_test"):
            model.compile_for_test()
        elif self.targets is None:
            model.compile("adam")
        else:
            model.compile("adam", "mse", metrics=["mae"])
        return model

    def served(self, model):
        """The part of a trainer that is used afterwards."""
        return model if self.network is None else getattr(model, self.network)


def entry(inputs=IMAGE, targets=(3,), tokens=None, network=None):
    def add(make):
        ZOO[make.__name__] = Entry(make, inputs, targets, tokens, network)
        return make

    return add


def classifier():
    return [layers.GlobalAveragePooling2D(), layers.Dense(3)]
