"""Fading: scaling the switches of what was chosen down, until it changes no output."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.policy.switches import Switches


def fade(switches: Switches, masks: Any, factor: Any) -> None:
    """Multiplies what is fading by `factor`, and what is silenced by zero.

    For a redundant convolution and its batch norm, that scales their distance from passing their
    input on. It works eagerly, and in the step outside the replicas.
    """
    redundant, sizes = switches.graph.redundant, [b.index.size for b in switches.bindings]
    steady, moving = tf.unstack(masks[:, : sum(sizes) + len(redundant)])
    *scales, distances = tf.split(steady + factor * moving, [*sizes, len(redundant)])
    update = switches.graph.model.distribute_strategy.extended.update
    for (call, norm), distance in zip(redundant.items(), tf.unstack(distances), strict=True):
        for variable, goal in _passing_weights(call.operation, norm.operation):
            share = tf.cast(distance, variable.dtype)
            update(variable.value, _blend, args=(goal, share), group=False)
    for binding, scale in zip(switches.bindings, scales, strict=True):
        scale = tf.cast(tf.reshape(scale, binding.index.shape), binding.variable.dtype)
        update(binding.variable.value, _multiply, args=(scale,), group=False)


def silence(switches: Switches, plan: Plan) -> None:
    fade(switches, switches.masks(plan, plan), 0.0)


def _passing_weights(convolution: Any, norm: Any) -> list[tuple[Any, Any]]:
    """Each variable, with the value at which the two layers pass their input on in inference."""
    kernel = convolution.kernel
    height, width, channels, _ = kernel.shape
    centre = np.zeros((height, width, 1, 1))
    centre[height // 2, width // 2] = 1
    return [
        (kernel, tf.eye(channels, dtype=kernel.dtype) * centre),
        *([(convolution.bias, 0.0)] if convolution.use_bias else []),
        (norm.gamma, tf.sqrt(norm.moving_variance.value + norm.epsilon)),
        (norm.beta, tf.identity(norm.moving_mean.value)),
    ]


def _blend(variable: Any, goal: Any, share: Any) -> None:
    variable.assign(variable * share + goal * (1 - share), read_value=False)


def _multiply(variable: Any, scale: Any) -> None:
    variable.assign(variable * scale, read_value=False)
