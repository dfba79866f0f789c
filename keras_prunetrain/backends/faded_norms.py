"""Norms that count each channel only as far as it is still there.

At zero, the survivors get just what the stock layer will give them once the others are gone.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_prunetrain.backends.faded_reductions import Faded, faded_call
from keras_prunetrain.graph.rules.pointwise import axes
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.policy.switches import Switches


def as_silenced(switches: Switches, plan: Plan) -> AbstractContextManager[None]:
    """In the block, norms leave out the channels of `plan`."""
    return fading_norms(switches, switches.masks(plan, plan), 0.0)


@contextmanager
def fading_norms(switches: Switches, masks: Any, left: Any) -> Iterator[None]:
    """In the block, norms count each fading channel by `left`, the share of its fade to go."""
    norms, first = switches.norms, len(switches.slots) + len(switches.graph.redundant)
    with ExitStack() as stack:
        edges = pairwise(np.cumsum([first, *(len(norm.ids) for norm in norms)]))
        shares = [masks[0, start:stop] + left * masks[1, start:stop] for start, stop in edges]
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
    share = ops.reshape(share, [1] * (len(x.shape) - len(share.shape)) + list(share.shape))
    weights = share / ops.mean(share, over, keepdims=True)

    def mean(values: Any) -> Any:
        return ops.mean(values * weights, over, keepdims=True)

    centred = x if kind == "rms" else x - mean(x)
    return (centred if kind == "layer" else x) * ops.rsqrt(mean(ops.square(centred)) + epsilon)


def _by_layer(layer: Any, axis: int, share: Any, /, *args: Any, **kwargs: Any) -> Any:
    x = ops.cast([*args, *kwargs.values()][0], "float32")
    over = axes(layer.axis, x.shape)
    shape = [size if index in over else 1 for index, size in enumerate(x.shape)]
    share = ops.reshape(share, [-1] + [1] * (-1 - axis))
    if isinstance(layer, keras.layers.RMSNormalization):
        kind, gamma, beta = "rms", layer.scale, None
    else:
        kind, gamma, beta = "scaled" if layer.rms_scaling else "layer", layer.gamma, layer.beta
    return _affine(layer, _normalized(x, share, over, layer.epsilon, kind), gamma, beta, shape)


def _by_group(layer: Any, axis: int, share: Any, /, inputs: Any, **unused: Any) -> Any:
    x = ops.moveaxis(ops.cast(inputs, "float32"), axis, -1)
    size = x.shape[-1] // layer.groups
    grouped = ops.reshape(x, [ops.shape(x)[0], -1, layer.groups, size])
    y = _normalized(grouped, ops.reshape(share, [-1, size]), [1, 3], layer.epsilon)
    y = _affine(layer, ops.reshape(y, ops.shape(x)), layer.gamma, layer.beta, [-1])
    return ops.moveaxis(y, -1, axis)


def _affine(layer: Any, x: Any, gamma: Any, beta: Any, shape: list[int]) -> Any:
    if gamma is not None:
        x *= ops.reshape(ops.cast(gamma, "float32"), shape)
    if beta is not None:
        x += ops.reshape(ops.cast(beta, "float32"), shape)
    return ops.cast(x, layer.compute_dtype)
