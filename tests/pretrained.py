"""Small networks that pass for pretrained, and images on which they lose nothing by shrinking."""

import keras
import numpy as np
from keras import layers

from keras_prunetrain.training.callback import adapter_of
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


def blobs(labels, seed=0, noise=0.6):
    """Vectors of 16 values round a centre for each of up to 20 classes."""
    centres, rng = np.random.default_rng(99).normal(size=(20, 16)), np.random.default_rng(seed)
    return (centres[labels] + noise * rng.normal(size=(len(labels), 16))).astype("float32")


def perceptron(*heads, norms=False, widths=(128, 128, 48)):
    """Each head is a layer or a list of them. It isn't compiled."""
    x = inputs = keras.Input((16,))
    for width in widths:
        body = [layers.Dense(width, "relu"), *([layers.BatchNormalization()] if norms else [])]
        for layer in body:
            x = layer(x)
        as_trained(*body)
    outputs = []
    for head in heads:
        y = x
        for layer in keras.tree.flatten(head):
            y = layer(y)
        outputs.append(y)
    return keras.Model(inputs, outputs if len(outputs) > 1 else outputs[0])


def remarks(callback):
    return " ".join(adapter_of(callback).run.recorder.log.get("remarks", []))
