"""The classes that the stored files of models with their own code were made with. Keep them so."""

import keras
from keras import layers

from keras_prunetrain import fit
from tests.helpers import LOSS, batches, images


@keras.saving.register_keras_serializable("stored")
class Unit(keras.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.inner, self.outer = layers.Conv2D(32, 1, activation="relu"), layers.Conv2D(16, 1)
        self.gain = self.add_weight((16,), "ones")

    def call(self, x):
        return x + self.gain * self.outer(self.inner(x))


def network():
    inputs = keras.Input((6, 6, 3))
    x = layers.Conv2D(32, 1)(Unit()(Unit()(layers.Conv2D(16, 1)(inputs))))
    y = layers.BatchNormalization()(layers.Conv2D(32, 3, padding="same")(layers.Conv2D(32, 1)(x)))
    x = layers.GlobalAveragePooling2D()(layers.Conv2D(32, 1)(layers.Add()([x, y])))
    return keras.Model(inputs, layers.Dense(3)(x))


@keras.saving.register_keras_serializable("stored")
class Backbone(keras.Model):
    """Stock layers in a class that saves its constructor's arguments."""

    def __init__(self, width=16, **kwargs):
        inputs = keras.Input((6, 6, 3))
        x = layers.Conv2D(width, 1)(layers.Conv2D(width, 1, activation="relu")(inputs))
        super().__init__(inputs, x, **kwargs)

    def get_config(self):
        return {"width": 16}

    @classmethod
    def from_config(cls, config):
        return cls(**config)


def with_backbone():
    stack = [Backbone(), layers.Conv2D(16, 1), Unit(), layers.GlobalAveragePooling2D()]
    return keras.Sequential([keras.Input((6, 6, 3)), *stack, layers.Dense(3)])


def train(folder, target_flops, *callbacks):
    model = network()
    model.compile(keras.optimizers.SGD(0.02, 0.9), LOSS)
    options = {"interval": 0.8, "target_flops": target_flops, "checkpoint_dir": folder}
    data = batches(*images(48))
    history = fit(model, data, epochs=8, batch_size=8, callbacks=callbacks, verbose=0, **options)
    return model, history.history
