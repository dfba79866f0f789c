"""Reductions over channels that count each channel only as far as it is still there."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.reductions import STOCK, reductions_of
from keras_prunetrain.graph.site import Norm

# Each has the share, from 0 to 1, of each of its channels.
Faded = list[tuple[Norm, Any]]


def faded_call(
    owner: Any, norms: Faded, call: Callable[..., Any], *args: Any, **kwargs: Any
) -> Any:
    """Makes `call`, which is that of the layer or operation that has `norms`."""
    for norm, share in [pair for pair in norms if pair[0].kind == "input"][:1]:
        args = (args[0] * _along(share, norm.axis, args[0]), *args[1:])
    with reductions_of(owner, partial(_reduce, norms)):
        return call(*args, **kwargs)


def _along(share: Any, axis: int, x: Any) -> Any:
    return tf.cast(tf.reshape(share, [-1] + [1] * (-1 - axis)), x.dtype)


def _reduce(norms: Faded, kind: str, x: Any, axis: Any, keeps_axes: bool) -> Any:
    x, known = tf.convert_to_tensor(x), tf.get_static_value(axis)
    over = [] if known is None or not x.shape.rank else np.ravel(known) % x.shape.rank
    shares = {norm.axis: share for norm, share in norms if norm.is_reduction_of(x.shape, over)}
    if not (shares and x.dtype.is_floating):
        return STOCK[kind](x, axis, keeps_axes)
    for position, share in shares.items():
        if kind in ("max", "min"):  # A fading value moves to where it can't be the extreme.
            other = STOCK["min" if kind == "max" else "max"](x, axis, True)
            weight = _along(share, position, x)
            x = weight * x + (1 - weight) * other
        else:
            share = share / STOCK["mean"](share, 0) if kind == "mean" else share
            x *= _along(share, position, x)
    return STOCK[kind](x, axis, keeps_axes)
