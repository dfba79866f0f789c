"""A faster kernel gradient for wide convolutions on small maps, in bfloat16 on the CPU.

There oneDNN's own takes up to four times as long as the forward pass. The gradient is itself a
convolution, with batch and channels swapped, and as one it runs at the forward pass's speed.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.internals.gradients import with_custom_gradient
from keras_prunetrain.internals.trainer import overridden

# On larger maps, or with fewer channels, the transposes cost more than is gained.
MAX_POSITIONS = 64
MIN_CHANNELS = 32


@contextmanager
def fast_kernel_gradients(layers: list[Any]) -> Iterator[None]:
    """While the block runs, the convolutions among `layers` that gain from it use this gradient."""
    with ExitStack() as stack:
        for layer in {id(layer): layer for layer in layers}.values():
            if _is_plain(layer) and not tf.config.list_logical_devices("GPU"):
                stack.enter_context(overridden(layer, convolution_op=partial(_choose, layer)))
        yield


def _is_plain(layer: Any) -> bool:
    return (
        type(layer) is keras.layers.Conv2D
        and layer.trainable
        and layer.compute_dtype == "bfloat16"
        and (layer.data_format, layer.padding, layer.groups) == ("channels_last", "same", 1)
        and (layer.kernel_size, layer.strides, layer.dilation_rate) == ((3, 3), (1, 1), (1, 1))
    )


def _choose(layer: Any, inputs: Any, kernel: Any) -> Any:
    _, height, width, channels = inputs.shape
    if height and width and height * width <= MAX_POSITIONS and channels >= MIN_CHANNELS:
        kernel = tf.cast(keras.ops.convert_to_tensor(kernel), inputs.dtype)
        return with_custom_gradient(_convolve, inputs, kernel)
    return type(layer).convolution_op(layer, inputs, kernel)


def _convolve(inputs: Any, kernel: Any) -> Any:
    def gradients(upstream: Any) -> Any:
        for_inputs = tf.nn.conv2d_transpose(upstream, kernel, tf.shape(inputs), 1, "SAME")
        swapped = tf.nn.conv2d(
            tf.transpose(inputs, [3, 1, 2, 0]),
            tf.transpose(upstream, [1, 2, 0, 3]),
            strides=1,
            padding=[[0, 0], [1, 1], [1, 1], [0, 0]],
        )
        return for_inputs, tf.transpose(swapped, [1, 2, 0, 3])

    return tf.nn.conv2d(inputs, kernel, 1, "SAME"), gradients
