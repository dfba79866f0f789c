"""Faster depthwise and pointwise convolutions on a CPU with oneDNN.

oneDNN falls back to plain loops for two of a depthwise convolution's gradients: the kernel's when
that is larger than 3x3, and the inputs' when it is strided in bfloat16.
"""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.gradients import uses_onednn, with_custom_gradient
from keras_prunetrain.internals.journal import overridden


def overrides(layer: Any) -> dict[str, Any]:
    """The attributes that make a convolution use these kernels, if it gains by them."""
    if is_grouped_by_channel(layer):
        return {"convolution_op": partial(_by_channel, layer)}
    if (
        type(layer) is keras.layers.DepthwiseConv2D
        and layer.depth_multiplier == 1
        and _gains(layer)
    ):
        return {"call": partial(_depthwise, layer)}
    return {"convolution_op": _pointwise} if uses_onednn() and _is_pointwise(layer) else {}


def is_grouped_by_channel(layer: Any) -> bool:
    """Whether it is a depthwise convolution by another name, which Keras would leave to XLA."""
    is_grouped = type(layer) is keras.layers.Conv2D and layer.groups > 1 and layer.built
    return is_grouped and layer.kernel.shape[2] == 1 and len(set(layer.strides)) == 1


def as_depthwise(layer: Any, inputs: Any, kernel: Any) -> Any:
    """Such a layer's `convolution_op`, from the stock depthwise operation."""
    kernel = tf.reshape(kernel, (*layer.kernel_size, layer.groups, -1))
    options = layer.strides, layer.padding, layer.data_format, layer.dilation_rate
    return keras.ops.depthwise_conv(inputs, kernel, *options)


def depthwise_forms(layers: Iterable[Any]) -> ExitStack:
    """Until the block that it opens ends, such layers among `layers` use that."""
    with ExitStack() as stack:
        for layer in filter(is_grouped_by_channel, layers):
            stack.enter_context(overridden(layer, convolution_op=partial(as_depthwise, layer)))
        return stack.pop_all()


def _by_channel(layer: Any, inputs: Any, kernel: Any) -> Any:
    if None in inputs.shape[1:] or layer.filters != layer.groups or not _gains(layer):
        return as_depthwise(layer, inputs, kernel)
    kernel = tf.cast(tf.reshape(kernel, (*layer.kernel_size, -1, 1)), inputs.dtype)
    return with_custom_gradient(lambda x, k: _convolve(layer, x, k), inputs, kernel)


def _gains(layer: Any) -> bool:
    return (
        uses_onednn()
        and layer.compute_dtype in ("float32", "bfloat16")
        and layer.data_format == "channels_last"
        and layer.dilation_rate == (1, 1)
        and layer.strides in ((1, 1), (2, 2))
        and any(_replaced(layer))
    )


def _replaced(layer: Any) -> tuple[bool, bool]:
    """Whether we compute the inputs' gradient, and the kernel's."""
    return layer.strides[0] > 1 and layer.compute_dtype == "bfloat16", max(layer.kernel_size) > 3


def _is_pointwise(layer: Any) -> bool:
    return (
        type(layer) is keras.layers.Conv2D
        and layer.compute_dtype == "float32"
        and (layer.data_format, layer.groups) == ("channels_last", 1)
        and layer.kernel_size == layer.strides == (1, 1)
    )


def _pointwise(inputs: Any, kernel: Any) -> Any:
    _, _, channels, filters = kernel.shape
    rows = tf.reshape(inputs, (-1, channels)) @ tf.reshape(kernel, (channels, filters))
    return tf.reshape(rows, (*keras.ops.shape(inputs)[:-1], filters))


def _depthwise(layer: Any, inputs: Any) -> Any:
    if None in inputs.shape[1:]:
        return type(layer).call(layer, inputs)
    kernel = tf.cast(keras.ops.convert_to_tensor(layer.kernel), inputs.dtype)
    outputs = with_custom_gradient(lambda x, k: _convolve(layer, x, k), inputs, kernel)
    if layer.use_bias:
        outputs += tf.cast(keras.ops.convert_to_tensor(layer.bias), outputs.dtype)
    return outputs if layer.activation is None else layer.activation(outputs)


def _convolve(layer: Any, inputs: Any, kernel: Any) -> Any:
    stride, padding = layer.strides[0], layer.padding.upper()
    stock = {"strides": [1, stride, stride, 1], "padding": padding}
    outputs = tf.nn.depthwise_conv2d(inputs, kernel, **stock)
    sides = list(zip(inputs.shape[1:3], outputs.shape[1:3], kernel.shape[:2], strict=True))
    totals = [max(0, (after - 1) * stride + reach - before) for before, after, reach in sides]
    margins = [(total // 2, total - total // 2) for total in totals]
    own_inputs, own_kernel = _replaced(layer)

    def gradients(upstream: Any) -> Any:
        if own_inputs:
            for_inputs = _spread_and_convolve(upstream, kernel, sides, margins)
        else:
            for_inputs = tf.raw_ops.DepthwiseConv2dNativeBackpropInput(
                input_sizes=tf.shape(inputs), filter=kernel, out_backprop=upstream, **stock
            )
        seen, arguments = inputs, stock
        if own_kernel:  # Explicit padding keeps the operation with TensorFlow's own kernel.
            seen, upstream = tf.cast(inputs, "float32"), tf.cast(upstream, "float32")
            explicit = [0, 0, *margins[0], *margins[1], 0, 0]
            arguments = {**stock, "padding": "EXPLICIT", "explicit_paddings": explicit}
        for_kernel = tf.raw_ops.DepthwiseConv2dNativeBackpropFilter(
            input=seen, filter_sizes=kernel.shape, out_backprop=upstream, **arguments
        )
        return for_inputs, tf.cast(for_kernel, kernel.dtype)

    return outputs, gradients


def _spread_and_convolve(upstream: Any, kernel: Any, sides: Any, margins: Any) -> Any:
    """The inputs' gradient at stride 2: a forward pass over `upstream` with zeros in between."""
    _, height, width, channels = upstream.shape
    gaps = [[0, 0], [0, 0], [0, 1], [0, 0], [0, 1], [0, 0]]
    spread = tf.pad(tf.reshape(upstream, (-1, height, 1, width, 1, channels)), gaps)
    spread = tf.reshape(spread, (-1, 2 * height, 2 * width, channels))
    edges = [
        [reach - 1 - first, before + first - 2 * after]
        for (before, after, reach), (first, _) in zip(sides, margins, strict=True)
    ]
    padded = tf.pad(spread, [[0, 0], *([a, max(b, 0)] for a, b in edges), [0, 0]])
    result = tf.nn.depthwise_conv2d(padded, tf.reverse(kernel, [0, 1]), [1] * 4, "VALID")
    return result[:, : sides[0][0], : sides[1][0]] if min(b for _, b in edges) < 0 else result


def plain_grouped_convolutions(layers: list[Any]) -> ExitStack:
    """Keras wraps each grouped convolution in an XLA function, which tf2onnx can't open."""
    stack = ExitStack()
    for layer in layers:
        if type(layer) is keras.layers.Conv2D and layer.groups > 1:
            stack.enter_context(overridden(layer, convolution_op=partial(_grouped, layer)))
    return stack


def _grouped(layer: Any, inputs: Any, kernel: Any) -> Any:
    if is_grouped_by_channel(layer):  # Runtimes have far faster kernels for the depthwise form.
        return as_depthwise(layer, inputs, kernel)
    options = layer.strides, layer.padding, layer.data_format, layer.dilation_rate
    axis = -1 if layer.data_format == "channels_last" else 1
    parts = tf.split(inputs, layer.groups, axis), tf.split(kernel, layer.groups, -1)
    return tf.concat([keras.ops.conv(x, k, *options) for x, k in zip(*parts, strict=True)], axis)
