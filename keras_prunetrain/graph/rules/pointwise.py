"""Rules for layers that treat each channel on its own."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.site import Site, Unfollowable

# Not here, as they mix channels or change their number: softmax, log_softmax, sparsemax and glu.
ELEMENTWISE_ACTIVATIONS = (
    *("celu", "elu", "exponential", "gelu", "hard_shrink", "hard_sigmoid", "hard_silu"),
    *("hard_tanh", "leaky_relu", "linear", "log_sigmoid", "mish", "relu", "relu6", "selu"),
    *("sigmoid", "silu", "soft_shrink", "softplus", "softsign", "sparse_plus", "sparse_sigmoid"),
    *("squareplus", "tanh", "tanh_shrink"),
)
_FUNCTIONS = [
    getattr(module, name)
    for module in (keras.activations, keras.ops)
    for name in ELEMENTWISE_ACTIVATIONS
    if hasattr(module, name)
]
_LAYERS = (keras.layers.ELU, keras.layers.LeakyReLU, keras.layers.ReLU)


def is_elementwise(function: Any) -> bool:
    """Whether an `activation` argument acts on each value alone."""
    if type(function) is keras.layers.Activation:
        return is_elementwise(function.activation)
    if function is None or type(function) in _LAYERS or any(function is f for f in _FUNCTIONS):
        return True
    return not isinstance(function, keras.Layer) and _commutes_with_slicing(function)


def _commutes_with_slicing(function: Any) -> bool:
    values = np.random.default_rng(0).normal(size=(3, 5, 5, 12)).astype("float32") * 4
    part = np.s_[1:, 1:4, 1:4, 1:8:2]
    try:
        whole, alone = (np.asarray(function(keras.ops.array(x))) for x in (values, values[part]))
        return whole.shape == values.shape and np.allclose(whole[part], alone, atol=1e-6)
    except Exception:  # It needs another shape, so it looks at more than one value.
        return False


def elementwise(site: Site) -> None:
    if len(site.shapes) != 1:
        raise Unfollowable("takes more than one tensor")
    site.forward()


def activation(site: Site) -> None:
    if not is_elementwise(site.layer.activation):
        raise Unfollowable("has an activation that may mix channels")
    elementwise(site)


def clip(site: Site) -> None:
    if np.ndim(site.layer.x_min) or np.ndim(site.layer.x_max):
        raise Unfollowable("has bounds that vary by position")
    elementwise(site)


def softmax(site: Site) -> None:
    if (lane := site.lane()) is not None and lane.axis in axes(site.layer.axis, site.shapes[0]):
        raise Unfollowable("mixes channels")
    elementwise(site)


def dropout(site: Site) -> None:
    elementwise(site)
    noise, lane = site.layer.noise_shape, site.channels()
    position = lane.axis - len(site.shapes[0])
    if noise is not None and -position <= len(noise) and noise[position] not in (None, 1):
        site.setting("noise_shape", lane.ids, with_count(noise, position))


def batch_normalization(site: Site) -> None:
    ids = site.input(site.layer.axis)
    if any(variable.shape != (len(ids),) for variable in site.layer.weights):
        raise Unfollowable("has extra weights")
    for variable in site.layer.weights:
        site.weight(variable, 0, ids)
    site.output(site.layer.axis, ids)


def layer_scale(site: Site) -> None:
    ids = site.input(-1)
    site.weight(site.layer.gamma, 0, ids)
    site.setting("projection_dim", ids)
    site.output(-1, ids)


def prelu(site: Site) -> None:
    elementwise(site)
    lane = site.lane()
    if lane is not None and site.layer.alpha.shape[lane.axis - 1] == len(lane.ids):
        site.weight(site.layer.alpha, lane.axis - 1, lane.ids)


def normalization(site: Site) -> None:
    elementwise(site)
    layer, lane = site.layer, site.lane()
    kept = axes(layer.axis, site.shapes[0])
    if lane is None or lane.axis not in kept:
        return
    position = kept.index(lane.axis) - len(kept)
    if layer.input_mean is None:
        site.weight(layer.adapt_mean, position, lane.ids)
        site.weight(layer.adapt_variance, position, lane.ids)
    else:
        constant(site, "mean", layer.input_mean, position, lane.ids)
        constant(site, "variance", layer.input_variance, position, lane.ids)


def rescaling(site: Site) -> None:
    elementwise(site)
    lane = site.channels()
    position = lane.axis - len(site.shapes[0])
    constant(site, "offset", site.layer.offset, position, lane.ids)
    rank = np.ndim(site.layer.scale)
    if rank and keras.config.image_data_format() == "channels_first":
        position += max(0, 3 - rank)  # Keras then pads the scale's shape on the right.
    if position < 0:
        constant(site, "scale", site.layer.scale, position, lane.ids)


def constant(site: Site, key: str | int, value: Any, position: int, ids: np.ndarray) -> None:
    """Slices a constant along with `ids`, if it varies along the (negative) axis `position`."""
    if isinstance(value, keras.Variable):
        raise Unfollowable("uses a variable that belongs to no layer")
    array = np.asarray(value)
    if array.ndim < -position or array.shape[position] == 1:
        return

    def sliced(mask: np.ndarray) -> Any:
        result = np.compress(mask, array, axis=position)
        if isinstance(key, str) or isinstance(value, list | tuple):
            return result.tolist()
        return result if isinstance(value, np.ndarray) else keras.ops.convert_to_tensor(result)

    site.setting(key, ids, sliced)


def with_count(shape: Any, position: int) -> Callable[[np.ndarray], tuple[Any, ...]]:
    """From a mask to `shape` with the mask's count at `position`."""

    def resized(mask: np.ndarray) -> tuple[Any, ...]:
        result = list(shape)
        result[position] = int(mask.sum())
        return tuple(result)

    return resized


def axes(axis: Any, shape: tuple[Any, ...]) -> list[int]:
    """An `axis` argument as a sorted list of non-negative axes; `None` means all."""
    if axis is None:
        return list(range(len(shape)))
    return sorted(int(a) % len(shape) for a in np.atleast_1d(axis))
