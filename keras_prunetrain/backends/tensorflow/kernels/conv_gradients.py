"""Faster gradients for convolutions on the CPU.

Both gradients of a convolution are convolutions themselves, and computed as such they run at about
the forward pass's speed. TensorFlow's own can take fifty times as long and more on small maps:
the inputs' gradient without oneDNN, and the kernel's with it.
"""

from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.gradients import uses_onednn, with_custom_gradient

# On larger maps, or with fewer channels, the kernel gradient's transposes cost more than is gained.
MAX_POSITIONS = {"bfloat16": 64, "float32": 16}
MIN_CHANNELS = 32
# With fewer, copying a window for each tap costs more than the matrix products gain.
TAPS_CHANNELS = 96


def overrides(layer: Any) -> dict[str, Any]:
    """The attributes that make a convolution use these gradients, if it gains by them."""
    return {"convolution_op": partial(_choose, layer)} if _is_plain(layer) else {}


def _is_plain(layer: Any) -> bool:
    return (
        type(layer) is keras.layers.Conv2D
        and layer.trainable
        and layer.compute_dtype in MAX_POSITIONS
        and (layer.data_format, layer.groups) == ("channels_last", 1)
        and (layer.strides, layer.dilation_rate) == ((1, 1), (1, 1))
        and layer.kernel_size in ((3, 3), (5, 5))
    )


def _choose(layer: Any, inputs: Any, kernel: Any) -> Any:
    _, height, width, channels = inputs.shape
    small = bool(height and width and height * width <= MAX_POSITIONS[layer.compute_dtype])
    own_kernel = small and channels >= MIN_CHANNELS
    own_inputs = not uses_onednn()
    if not (own_kernel or own_inputs):
        return type(layer).convolution_op(layer, inputs, kernel)
    kernel = tf.cast(keras.ops.convert_to_tensor(kernel), inputs.dtype)
    choices = layer.padding.upper(), own_inputs, own_kernel
    return with_custom_gradient(lambda x, k: _convolve(*choices, x, k), inputs, kernel)


def _convolve(padding: str, own_inputs: bool, own_kernel: bool, inputs: Any, kernel: Any) -> Any:
    reach = kernel.shape[0] - 1
    margin = reach // 2 if padding == "SAME" else 0
    is_for_taps = inputs.dtype == "bfloat16" and reach == 2 and kernel.shape[2] >= TAPS_CHANNELS

    def gradients(upstream: Any) -> Any:
        if own_inputs:
            flipped = tf.transpose(tf.reverse(kernel, [0, 1]), [0, 1, 3, 2])
            for_inputs = _padded_convolution(upstream, flipped, reach - margin)
        else:
            for_inputs = tf.nn.conv2d_transpose(upstream, kernel, tf.shape(inputs), 1, padding)
        if own_kernel and is_for_taps and not own_inputs:
            for_kernel = _by_taps(inputs, upstream, margin)
        elif own_kernel:  # Batch and channels change places.
            swapped = tf.transpose(inputs, [3, 1, 2, 0]), tf.transpose(upstream, [1, 2, 0, 3])
            for_kernel = tf.transpose(_padded_convolution(*swapped, margin), [1, 2, 0, 3])
        else:
            for_kernel = tf.compat.v1.nn.conv2d_backprop_filter(
                inputs, kernel.shape, upstream, [1, 1, 1, 1], padding
            )
        return for_inputs, for_kernel

    return tf.nn.conv2d(inputs, kernel, 1, padding), gradients


def _by_taps(inputs: Any, upstream: Any, margin: int) -> Any:
    """A 3x3 kernel's gradient as nine matrix products, at which oneDNN is faster in bfloat16."""
    (_, height, width, filters), channels = upstream.shape, inputs.shape[-1]
    padded = tf.pad(inputs, [[0, 0], [margin] * 2, [margin] * 2, [0, 0]])
    rows, size = tf.reshape(upstream, (-1, filters)), tf.constant([-1, height, width, -1])
    windows = (tf.slice(padded, [0, i, j, 0], size) for i in range(3) for j in range(3))
    taps = [tf.matmul(tf.reshape(x, (-1, channels)), rows, transpose_a=True) for x in windows]
    return tf.reshape(tf.stack(taps), (3, 3, channels, filters))


def _padded_convolution(images: Any, kernel: Any, margin: int) -> Any:
    return tf.nn.conv2d(images, kernel, 1, [[0, 0], [margin] * 2, [margin] * 2, [0, 0]])
