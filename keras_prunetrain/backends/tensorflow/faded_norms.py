"""Norms that count each channel only as far as it is still there.

At zero, the survivors get just what the stock layer will give them once the others are gone.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.faded_reductions import Faded, faded_call
from keras_prunetrain.graph.rules.pointwise import axes
from keras_prunetrain.graph.site import Norm
from keras_prunetrain.internals.journal import overridden


@contextmanager
def faded_norms(norms: Sequence[Norm], presence: Any) -> Iterator[None]:
    """`presence` has a share from 0 to 1 for each channel of each norm in turn."""
    with ExitStack() as stack:
        shares = tf.split(presence, [len(norm.ids) for norm in norms]) if norms else []
        in_code: dict[int, Faded] = defaultdict(list)
        for norm, share in zip(norms, shares, strict=True):
            if norm.kind != "layer":
                in_code[id(norm.owner)].append((norm, share))
                continue
            layer = norm.owner
            kind = _by_group if isinstance(layer, keras.layers.GroupNormalization) else _by_layer
            stack.enter_context(overridden(layer, call=partial(kind, layer, norm.axis, share)))
        for faded in in_code.values():
            owner = faded[0][0].owner
            call = partial(faded_call, owner, faded, owner.call)
            stack.enter_context(overridden(owner, call=call))
        yield


def _normalized(x: Any, share: Any, over: list[int], epsilon: float, kind: str = "layer") -> Any:
    weights = share / tf.reduce_mean(tf.broadcast_to(share, tf.shape(x)), over, keepdims=True)

    def mean(values: Any) -> Any:
        return tf.reduce_mean(values * weights, over, keepdims=True)

    centred = x if kind == "rms" else x - mean(x)
    return (centred if kind == "layer" else x) * tf.math.rsqrt(mean(tf.square(centred)) + epsilon)


def _by_layer(layer: Any, axis: int, share: Any, /, *args: Any, **kwargs: Any) -> Any:
    x = tf.cast([*args, *kwargs.values()][0], "float32")
    over = axes(layer.axis, x.shape)
    shape = [size if index in over else 1 for index, size in enumerate(x.shape)]
    share = tf.reshape(share, [-1] + [1] * (-1 - axis))
    if isinstance(layer, keras.layers.RMSNormalization):
        kind, gamma, beta = "rms", layer.scale, None
    else:
        kind, gamma, beta = "scaled" if layer.rms_scaling else "layer", layer.gamma, layer.beta
    return _affine(layer, _normalized(x, share, over, layer.epsilon, kind), gamma, beta, shape)


def _by_group(layer: Any, axis: int, share: Any, /, inputs: Any, **unused: Any) -> Any:
    x = keras.ops.moveaxis(tf.cast(inputs, "float32"), axis, -1)
    size = x.shape[-1] // layer.groups
    grouped = tf.reshape(x, [tf.shape(x)[0], -1, layer.groups, size])
    y = _normalized(grouped, tf.reshape(share, [-1, size]), [1, 3], layer.epsilon)
    y = _affine(layer, tf.reshape(y, tf.shape(x)), layer.gamma, layer.beta, [-1])
    return tf.ensure_shape(keras.ops.moveaxis(y, -1, axis), inputs.shape)


def _affine(layer: Any, x: Any, gamma: Any, beta: Any, shape: list[int]) -> Any:
    if gamma is not None:
        x *= tf.reshape(tf.cast(gamma, "float32"), shape)
    if beta is not None:
        x += tf.reshape(tf.cast(beta, "float32"), shape)
    return tf.cast(x, layer.compute_dtype)
