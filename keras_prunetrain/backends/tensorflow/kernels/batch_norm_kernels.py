"""Batch norm in training mode, at any width, from TensorFlow's fused operation.

With AVX2 or AVX-512, oneDNN is fast only for channels that fill whole vectors, and can take over
ten times as long otherwise. Pruning makes such ragged widths, so they go to it as round ones.
"""

import math
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.gradients import uses_onednn, with_custom_gradient
from keras_prunetrain.processor import cpu_features

# Fast widths are multiples of these.
ROUND_WIDTHS = {"float32": 8, "bfloat16": 16}
# What a ragged width is made a multiple of: the longest vector.
VECTOR = 16

# The outputs, and each channel's mean and biased variance.
Normalized = tuple[Any, Any, Any]


def normalize(x: Any, scale: Any, offset: Any, epsilon: float, channels_last: bool) -> Normalized:
    """Normalizes 4D `x` by its own statistics."""
    is_ragged = channels_last and x.shape[-1] % ROUND_WIDTHS.get(x.dtype.name, 1)
    if not (is_ragged and _round_is_faster()):
        return _fused(x, scale, offset, epsilon, "NHWC" if channels_last else "NCHW")
    _, height, width, channels = x.shape
    positions, group = (height or 0) * (width or 0), VECTOR // math.gcd(VECTOR, channels)
    if positions > group and positions % group == 0:
        return _in_groups(x, scale, offset, epsilon, group)
    return _padded(x, scale, offset, epsilon)


def _round_is_faster() -> bool:
    on_cpu = not tf.config.list_logical_devices("GPU")
    return on_cpu and uses_onednn() and "avx2" in cpu_features()


def _fused(x: Any, scale: Any, offset: Any, epsilon: float, layout: str = "NHWC") -> Normalized:
    none = tf.zeros(0)
    outputs, mean, variance, *_ = tf.raw_ops.FusedBatchNormV3(
        x=x,
        scale=scale,
        offset=offset,
        mean=none,
        variance=none,
        epsilon=epsilon,
        data_format=layout,
    )
    # The op returns the unbiased variance, and Keras averages the biased one. Of a single value,
    # cuDNN's is NaN.
    size = x.shape.num_elements() or tf.cast(tf.size(x, tf.int64), "float32")
    return outputs, mean, tf.math.multiply_no_nan(variance, 1 - scale.shape[0] / size)


def _padded(x: Any, scale: Any, offset: Any, epsilon: float) -> Normalized:
    """With further channels of zeros. `tf.pad` and slicing would take three times as long."""
    sizes = [x.shape[-1], -x.shape[-1] % VECTOR]

    def widened(tensor: Any) -> Any:
        shape = tf.concat([tf.shape(tensor)[:-1], sizes[1:]], 0)
        zeros = tf.ensure_shape(tf.zeros(shape, tensor.dtype), [*tensor.shape[:-1], sizes[1]])
        return tf.concat([tensor, zeros], -1)

    results = _fused(widened(x), widened(scale), widened(offset), epsilon)
    outputs, mean, variance = (tf.split(result, sizes, -1)[0] for result in results)
    return outputs, mean, variance


def _in_groups(x: Any, scale: Any, offset: Any, epsilon: float, group: int) -> Normalized:
    """Reads `group` neighbouring positions as one wide one, which copies nothing."""
    _, height, width, channels = x.shape
    wide = tf.reshape(x, (-1, height * width // group, 1, group * channels))
    mean, variance = tf.unstack(_moments(wide, channels))
    factor = scale * tf.math.rsqrt(variance + epsilon)
    outputs = _affine(wide, factor, offset - mean * factor)
    return tf.ensure_shape(tf.reshape(outputs, tf.shape(x)), x.shape), mean, variance


def _moments(wide: Any, channels: int) -> Any:
    """The mean and the variance of each true channel, stacked."""

    def gradient(upstream: Any) -> Any:
        for_mean, for_variance = tf.unstack(upstream / count)
        # `moments`, not the mean in `measure`: only that has a gradient, for the second order.
        return _affine(wide, 2 * for_variance, for_mean - 2 * for_variance * moments[0])

    def measure(x: Any) -> Any:
        ones = tf.ones(x.shape[-1])
        means, variances = (tf.reshape(v, (-1, channels)) for v in _fused(x, ones, ones, 1.0)[1:])
        mean = tf.reduce_mean(means, 0)
        return tf.stack([mean, tf.reduce_mean(variances + tf.square(means - mean), 0)]), gradient

    count = tf.cast(tf.size(wide, tf.int64) // channels, "float32")
    moments = with_custom_gradient(measure, wide)
    return moments


def _affine(wide: Any, factor: Any, shift: Any) -> Any:
    """`x * factor + shift` for each true channel, in one pass: an inference that divides by one."""
    lanes = wide.shape[-1]
    repeats = [lanes // factor.shape[0]]
    return tf.raw_ops.FusedBatchNormV3(
        x=wide,
        scale=tf.tile(factor, repeats),
        offset=tf.tile(shift, repeats),
        mean=tf.zeros(lanes),
        variance=tf.fill([lanes], 0.5),
        epsilon=0.5,
        is_training=False,
    )[0]
