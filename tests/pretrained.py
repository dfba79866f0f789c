"""Small networks that pass for pretrained, and images on which they lose nothing by shrinking."""

import keras
import numpy as np
from keras import layers

from tests.helpers import LOSS


def smooth_images(count=48, size=64):
    """Each is one colour with a little noise, strongest in the channel that is the label."""
    rng = np.random.default_rng(0)
    y = np.arange(count) % 3
    colours = 2 * np.eye(3)[y] + rng.normal(0, 0.3, (count, 3))
    x = colours[:, None, None] + rng.normal(0, 0.05, (count, size, size, 3))
    return x.astype("float32"), y


def body_layers():
    return [
        layers.ZeroPadding2D(1, name="pad"),
        layers.Conv2D(16, 3, 4, activation="relu", name="stem"),
        layers.BatchNormalization(name="norm"),
        layers.Conv2D(128, 3, 4, "same", activation="relu", name="middle"),
        layers.Conv2D(256, 3, 2, "same", activation="relu", name="last"),
    ]


def as_trained(*parts):
    rng = np.random.default_rng(0)
    for variable in (v for part in parts for v in part.weights if len(v.shape) == 1):
        variable.assign_add(rng.normal(0, 0.02, variable.shape))


def classifier(*head, size=64, nested=False, **compile_arguments):
    body = body_layers()
    inputs = keras.Input((size, size, 3))
    if nested:
        x = inner = keras.Input((size, size, 3))
        for layer in body:
            x = layer(x)
        body = [keras.Model(inner, x, name="base")]
    x, head = inputs, head or [layers.Dense(3, name="logits")]
    for layer in (*body, layers.GlobalAveragePooling2D(name="pool"), *head):
        x = layer(x)
    as_trained(*body)
    model = keras.Model(inputs, x)
    model.compile(**{"optimizer": keras.optimizers.Adam(1e-4), "loss": LOSS, **compile_arguments})
    return model
