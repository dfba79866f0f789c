"""Wide 3x3 convolutions on a CPU by Winograd's method, with up to a quarter of the products.

A row of the map and a row of the kernel are polynomials, and convolving them is multiplying them.
So both are evaluated at a few points, multiplied there, and interpolated. Every part is a matrix
product, and TensorFlow's own gradients of those save as much.
"""

import math
import statistics
from functools import cache, partial
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.gradients import uses_onednn
from keras_prunetrain.graph.calls import Call
from keras_prunetrain.processor import cpu_features

# With infinity, these serve tiles of up to four outputs. Longer tiles would round much worse.
POINTS = (0.0, 1.0, -1.0, 2.0, -0.5)
LONGEST_TILE = 4
# Transforming the maps costs more than is gained below this harmonic mean of the two widths, or
# above that side. Transforming the kernel does with fewer tiles in a batch.
MIN_WIDTH = 44
MAX_SIDE = 64
MIN_TILES = 32
# AVX-512 speeds up the products that are saved, and not the memory.
MIN_WIDTH_WITH_AVX512 = 68
# 16 bits can't hold the transformed values, so a bfloat16 layer does this in float32. That pays
# only for wider layers, on small maps of whole tiles, in larger batches.
BFLOAT16_WIDTH, BFLOAT16_SIDES, BFLOAT16_TILES = 256, (2, 4, 8), 128
# A transformed map has this many values for each of the map's. The backward pass needs every
# layer's, and that many more exist for a moment.
EXPANSION, PASSING_COPIES = 2.25, 3


class _Transforms(NamedTuple):
    """The matrices for one axis of a map.

    Attributes:
        inputs: By point, tile and position. The padding and the tiles' overlap are in it.
        kernel: By point and tap.
        outputs: By position in a tile, and point.
    """

    inputs: np.ndarray
    kernel: np.ndarray
    outputs: np.ndarray


def overrides(layer: Any, batch_size: int) -> dict[str, Any]:
    """The attributes that make a convolution use this, where it gains at about `batch_size`."""
    if not _is_wide(layer):
        return {}
    return {"convolution_op": partial(_choose, layer, layer.convolution_op, batch_size)}


def workspace(calls: list[Call], batch_size: int) -> float:
    """The bytes for each example that a training step needs beyond those of plain kernels."""
    maps = [
        (call.inputs[0].count, call.outputs[0].count)
        for call in calls
        if _is_wide(call.operation) and _gains(call.operation, call.inputs[0].size, batch_size)
    ]
    values = sum(own for own, _ in maps) + PASSING_COPIES * max(map(max, maps), default=0)
    return 4 * EXPANSION * values


def min_width(dtype: str) -> float:
    """Without oneDNN's matrix products, no width gains."""
    features = cpu_features()
    if not (uses_onednn() and "avx2" in features):
        return math.inf
    if dtype == "float32":
        return MIN_WIDTH_WITH_AVX512 if "avx512f" in features else MIN_WIDTH
    # With AMX, products in bfloat16 are too fast to be beaten in float32.
    return BFLOAT16_WIDTH if dtype == "bfloat16" and "amx_bf16" not in features else math.inf


def _is_wide(layer: Any) -> bool:
    return (
        type(layer) is keras.layers.Conv2D
        and layer.built
        and (layer.data_format, layer.groups, layer.padding) == ("channels_last", 1, "same")
        and (layer.kernel_size, layer.strides, layer.dilation_rate) == ((3, 3), (1, 1), (1, 1))
        and statistics.harmonic_mean(layer.kernel.shape[2:]) >= min_width(layer.compute_dtype)
    )


def _gains(layer: Any, shape: Any, batch_size: int) -> bool:
    sides, is_float32 = shape[1:3], layer.compute_dtype == "float32"
    if not all(
        side in (range(2, MAX_SIDE + 1) if is_float32 else BFLOAT16_SIDES) for side in sides
    ):
        return False
    tiles = batch_size * math.prod(-(-side // LONGEST_TILE) for side in sides)
    return bool(tiles >= (MIN_TILES if is_float32 else BFLOAT16_TILES))


def _choose(layer: Any, otherwise: Any, batch_size: int, inputs: Any, kernel: Any) -> Any:
    if not _gains(layer, inputs.shape, batch_size):
        return otherwise(inputs, kernel)
    kernel = tf.cast(keras.ops.convert_to_tensor(kernel), "float32")
    return tf.cast(convolve(tf.cast(inputs, "float32"), kernel), inputs.dtype)


def convolve(inputs: Any, kernel: Any) -> Any:
    """What `conv2d` gives at stride 1 with "same" padding, to about five digits."""
    batch, height, width, channels = inputs.shape
    down, across, filters = _transforms(height), _transforms(width), kernel.shape[-1]
    (points_down, rows, _), (points_across, columns, _) = down.inputs.shape, across.inputs.shape
    tall, wide, points = len(down.outputs), len(across.outputs), points_down * points_across

    x = _times(down.inputs, inputs, (-1, height, width * channels))
    x = _times(across.inputs, x, (-1, width, channels))
    x = tf.reshape(x, (-1, points_down, rows, points_across, columns * channels))
    x = tf.reshape(tf.transpose(x, (1, 3, 0, 2, 4)), (points, -1, channels))
    kernel = _times(np.kron(down.kernel, across.kernel), kernel, (9, -1))
    x = tf.matmul(x, tf.reshape(kernel, (points, channels, filters)))
    x = _times(np.kron(down.outputs, across.outputs), x, (points, -1))
    x = tf.transpose(tf.reshape(x, (tall, wide, -1, columns, filters)), (2, 0, 3, 1, 4))
    x = tf.reshape(x, (batch or -1, rows * tall, columns * wide, filters))
    return x if x.shape[1:3] == (height, width) else x[:, :height, :width]


def _times(matrix: np.ndarray, x: Any, shape: tuple[int, ...]) -> Any:
    return tf.matmul(matrix.reshape(-1, shape[-2]).astype("float32"), tf.reshape(x, shape))


@cache
def _transforms(side: int) -> _Transforms:
    if side == 2:  # Two of the tile's four inputs are padding, so three products will do.
        return _Transforms(
            np.array([[[1, 1]], [[0, 1]], [[1, 0]]]),
            np.array([[0, 1, 0], [0, -1, 1], [1, -1, 0]]),
            np.array([[1, 1, 0], [1, 0, 1]]),
        )
    tiles = -(-side // LONGEST_TILE)
    length = -(-side // tiles)
    count = length + 2

    def evaluating(terms: int) -> np.ndarray:
        return np.vstack([np.vander(POINTS[: count - 1], terms, True), np.eye(terms)[-1]])

    inputs = np.zeros((count, tiles, tiles * length + 2))
    for tile in range(tiles):
        inputs[:, tile, tile * length :][:, :count] = np.linalg.inv(evaluating(count)).T
    return _Transforms(inputs[:, :, 1 : side + 1], evaluating(3), evaluating(length).T)
