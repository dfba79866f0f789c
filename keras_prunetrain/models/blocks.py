"""Layers as the paper's authors configure them."""

from typing import Any

import keras
from keras import layers


def conv_norm(x: Any, name: str, width: int, size: int = 3, stride: int = 1) -> Any:
    """A convolution without bias, then batch norm."""
    initializer = keras.initializers.VarianceScaling(2.0, "fan_out", "untruncated_normal")
    x = layers.Conv2D(
        width, size, stride, "same", use_bias=False, kernel_initializer=initializer, name=name
    )(x)
    return layers.BatchNormalization(momentum=0.9, epsilon=1e-5, name=f"{name}_norm")(x)


def conv_norm_relu(x: Any, name: str, width: int, size: int = 3, stride: int = 1) -> Any:
    return layers.ReLU(name=f"{name}_relu")(conv_norm(x, name, width, size, stride))


def classifier(x: Any, num_classes: int) -> Any:
    x = layers.GlobalAveragePooling2D(name="pool")(x)
    # Float32 whatever the policy: the loss needs more precision than 16 bits have.
    return layers.Dense(num_classes, dtype="float32", name="logits")(x)


def initialize_as_authors(head: Any) -> None:
    """Gives a classifier PyTorch's initial weights, which are smaller than Keras's.

    The penalty's coefficient follows the first loss, which Keras's can double in a ResNet.
    """
    limit = head.kernel.shape[0] ** -0.5
    for weight in head.weights:
        weight.assign(keras.initializers.RandomUniform(-limit, limit)(weight.shape))
