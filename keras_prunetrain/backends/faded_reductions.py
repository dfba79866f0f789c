"""Reductions over channels that count each channel only as far as it is still there."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from keras import ops

from keras_prunetrain.backends.primitives import STOCK, reductions_of
from keras_prunetrain.graph.site import Norm

# Each has the share, from 0 to 1, of each of its channels.
Faded = list[tuple[Norm, Any]]


def faded_call(
    owner: Any, norms: Faded, call: Callable[..., Any], *args: Any, **kwargs: Any
) -> Any:
    """Makes `call`, which is that of the layer or operation that has `norms`."""
    for norm, share in [pair for pair in norms if pair[0].kind == "input"][:1]:
        args = (args[0] * _along(share, norm.axis, args[0]), *args[1:])
    with reductions_of(owner, partial(_weighted, norms)):
        return call(*args, **kwargs)


def _along(share: Any, axis: int, x: Any) -> Any:
    return ops.cast(ops.reshape(share, [-1] + [1] * (-1 - axis)), x.dtype)


def _weighted(norms: Faded, kind: str, x: Any, axes: Any) -> Any:
    """What to reduce in place of `x`."""
    over = (np.ravel(axes) % len(x.shape)).tolist()
    shares = {norm.axis: share for norm, share in norms if norm.is_reduction_of(x.shape, over)}
    for position, share in shares.items():
        if kind in ("max", "min"):  # A fading value moves to where it can't be the extreme.
            other = STOCK["min" if kind == "max" else "max"](x, over, True)
            weight = _along(share, position, x)
            x = weight * x + (1 - weight) * other
        else:
            share = share / STOCK["mean"](share, [0], False) if kind == "mean" else share
            x *= _along(share, position, x)
    return x
