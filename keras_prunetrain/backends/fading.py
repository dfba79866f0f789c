"""Scoring the weights that read a channel, and fading them until it changes no output."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.policy.switches import Switches

# From a variable to its value.
Read = Callable[[Any], Any]


def gradient_products(switches: Switches, gradients: dict[int, Any], read: Read) -> Any:
    """Gradient times weight for each channel and branch: the loss's slope as that is silenced."""
    ops, parts = keras.ops, [keras.ops.zeros((0,), "float32")]
    for binding in switches.bindings:
        if (gradient := gradients.get(id(binding.variable))) is None:
            parts.append(ops.zeros((binding.index.size,), "float32"))
        else:
            product = ops.convert_to_tensor(gradient, sparse=False) * read(binding.variable)
            parts.append(
                ops.ravel(ops.sum(ops.cast(product, "float32"), tuple(binding.other_axes)))
            )
    return ops.segment_sum(ops.concatenate(parts), switches.slots.astype("int32"), switches.length)


def faded(
    switches: Switches, masks: Any, factor: Any, read: Read, ops: Any = keras.ops
) -> list[Any]:
    """Variables and their values, with what is fading times `factor`, and what is silenced zero.

    For a redundant convolution and its batch norm, that scales their distance from passing their
    input on. `ops` may also be NumPy.
    """
    scales, start, found = masks[0] + factor * masks[1], 0, dict[int, Any]()
    for place, (call, norm) in enumerate(switches.graph.redundant.items(), len(switches.slots)):
        for variable, goal in _passing_weights(call.operation, norm.operation, read, ops):
            share = ops.array(scales[place], variable.dtype)
            found[id(variable)] = variable, read(variable) * share + goal * (1 - share)
    for binding in switches.bindings:
        own, variable = scales[start : (start := start + binding.index.size)], binding.variable
        value = found[id(variable)][1] if id(variable) in found else read(variable)
        scale = ops.array(ops.reshape(own, binding.index.shape), variable.dtype)
        found[id(variable)] = variable, value * scale
    return list(found.values())


def silence(switches: Switches, plan: Plan) -> None:
    """On the host, as JAX would compile each operation for each shape."""
    for variable, value in faded(switches, switches.masks(plan, plan), 0, lambda x: x.numpy(), np):
        variable.assign(value)


def _passing_weights(convolution: Any, norm: Any, read: Read, ops: Any) -> list[tuple[Any, Any]]:
    """Each variable, with the value at which the two layers pass their input on in inference."""
    kernel = convolution.kernel
    height, width, channels, _ = kernel.shape
    centre = np.zeros((height, width, 1, 1), kernel.dtype)
    centre[height // 2, width // 2] = 1
    return [
        (kernel, ops.eye(channels, dtype=kernel.dtype) * centre),
        *([(convolution.bias, 0.0)] if convolution.use_bias else []),
        (norm.gamma, ops.sqrt(read(norm.moving_variance) + norm.epsilon)),
        (norm.beta, read(norm.moving_mean)),
    ]
