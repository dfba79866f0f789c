"""Wide 3x3 convolutions on a CPU by Winograd's method, with up to a quarter of the products.

A row of the map and a row of the kernel are polynomials, and convolving them is multiplying them.
So both are evaluated at a few points, multiplied there, and interpolated. Every part is a matrix
product, and TensorFlow's own gradients of those save as much.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.gradients import uses_onednn
from keras_prunetrain.processor import cpu_features

# With infinity, these serve tiles of up to four outputs. Longer tiles would round much worse.
POINTS = (0.0, 1.0, -1.0, 2.0, -0.5)
LONGEST_TILE = 4
# Transforming the maps costs more than is gained below this harmonic mean of the two widths, or
# above that side. Transforming the kernel does with fewer tiles in a batch.
MIN_WIDTH = 44
MAX_SIDE = 64
MIN_TILES = 32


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
    if not _is_plain(layer):
        return {}
    channels, filters = layer.kernel.shape[2:]
    is_wide = 2 * channels * filters / (channels + filters) >= min_width()
    return {"convolution_op": partial(_choose, layer.convolution_op, batch_size)} if is_wide else {}


def min_width() -> float:
    """Without oneDNN's matrix products, no width gains."""
    if not (uses_onednn() and "avx2" in cpu_features()):
        return math.inf
    # AVX-512 can double the speed of the products that are saved, and not that of the memory.
    return MIN_WIDTH * (2 if "avx512f" in cpu_features() else 1)


def _is_plain(layer: Any) -> bool:
    return (
        type(layer) is keras.layers.Conv2D
        and layer.built
        and layer.compute_dtype == "float32"  # 16 bits can't hold the transformed values.
        and (layer.data_format, layer.groups, layer.padding) == ("channels_last", 1, "same")
        and (layer.kernel_size, layer.strides, layer.dilation_rate) == ((3, 3), (1, 1), (1, 1))
    )


def _choose(otherwise: Any, batch_size: int, inputs: Any, kernel: Any) -> Any:
    sides = inputs.shape[1:3]
    fits = all(side and 1 < side <= MAX_SIDE for side in sides)
    if fits and batch_size * math.prod(-(-side // LONGEST_TILE) for side in sides) >= MIN_TILES:
        return convolve(inputs, keras.ops.convert_to_tensor(kernel))
    return otherwise(inputs, kernel)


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
