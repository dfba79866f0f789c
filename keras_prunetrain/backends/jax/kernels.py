"""Depthwise convolutions as sums of shifted maps. XLA's own take many times as long on a CPU."""

import itertools
import math
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import keras

from keras_prunetrain.internals.journal import overridden

# Each position of the kernel adds to the time of compiling.
MOST_POSITIONS = 49


def fast_kernels(layers: Iterable[Any]) -> ExitStack:
    """Until the block that it opens ends, those of `layers` that gain are computed that way."""
    with ExitStack() as stack:
        for layer in filter(_gains, layers) if jax.default_backend() == "cpu" else ():
            stack.enter_context(overridden(layer, call=partial(_call, layer)))
        return stack.pop_all()


def _gains(layer: Any) -> bool:
    if type(layer) is keras.layers.DepthwiseConv2D:
        is_depthwise = layer.depth_multiplier == 1
    else:  # keras-hub's MobileNets have a group for each channel.
        is_grouped = type(layer) is keras.layers.Conv2D and layer.groups == layer.filters > 1
        is_depthwise = is_grouped and layer.kernel.shape[2] == 1
    return (
        is_depthwise
        and (layer.data_format, layer.dilation_rate) == ("channels_last", (1, 1))
        and math.prod(layer.kernel_size) <= MOST_POSITIONS
    )


def _call(layer: Any, inputs: Any) -> Any:
    size, strides = layer.kernel_size, layer.strides
    kernel = keras.ops.cast(layer.kernel, inputs.dtype).reshape(*size, -1)
    pads = jax.lax.padtype_to_pads(inputs.shape[1:3], size, strides, layer.padding.upper())
    outputs = _convolve(jnp.pad(inputs, [(0, 0), *pads, (0, 0)]), kernel, strides)
    if layer.use_bias:
        outputs += keras.ops.cast(layer.bias, outputs.dtype)
    return outputs if layer.activation is None else layer.activation(outputs)


@partial(jax.jit, static_argnums=2)
def _convolve(images: Any, kernel: Any, strides: tuple[int, int]) -> Any:
    """Sums in float32, as a convolution does."""
    (count, height, width, channels), (rows, columns, _) = images.shape, kernel.shape
    wide, total = jnp.promote_types(images.dtype, "float32"), 0
    for row, column in itertools.product(range(rows), range(columns)):
        stop = count, height - rows + row + 1, width - columns + column + 1, channels
        shifted = jax.lax.slice(images.astype(wide), (0, row, column, 0), stop, (1, *strides, 1))
        total += shifted * kernel[row, column].astype(wide)
    return jnp.asarray(total, images.dtype)
