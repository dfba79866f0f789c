"""Fading: scaling the switches of what was chosen down, until it changes no output."""

from typing import Any

import numpy as np

from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.policy.switches import Switches


def fade(switches: Switches, masks: Any, factor: Any, values: dict[int, Any]) -> None:
    """Multiplies what is fading by `factor`, and what is silenced by zero.

    For a redundant convolution and its batch norm, that scales their distance from passing their
    input on. `values` has NumPy's or JAX's arrays, by the `id` of their variables.
    """
    scales, start = masks[0] + factor * masks[1], 0
    for place, (call, norm) in enumerate(switches.graph.redundant.items(), len(switches.slots)):
        for variable, goal in _passing_weights(call.operation, norm.operation, values):
            blend = values[id(variable)] * scales[place] + goal * (1 - scales[place])
            values[id(variable)] = blend.astype(variable.dtype)
    for binding in switches.bindings:
        scale = scales[start : (start := start + binding.index.size)].reshape(binding.index.shape)
        key = id(binding.variable)
        values[key] = values[key] * scale.astype(binding.variable.dtype)


def silence(switches: Switches, plan: Plan) -> None:
    """On the host, as a device would compile each operation for each shape."""
    weights = switches.graph.model.weights
    before = {id(variable): np.asarray(variable.value) for variable in weights}
    fade(switches, switches.masks(plan, plan), 0.0, values := dict(before))
    for variable in weights:
        if values[id(variable)] is not before[id(variable)]:
            variable.assign(values[id(variable)])


def _passing_weights(convolution: Any, norm: Any, values: dict[int, Any]) -> list[tuple[Any, Any]]:
    """Each variable, with the value at which the two layers pass their input on in inference."""
    height, width, channels, _ = convolution.kernel.shape
    centre = np.zeros((height, width, 1, 1), "float32")
    centre[height // 2, width // 2] = 1
    library = values[id(convolution.kernel)].__array_namespace__()
    return [
        (convolution.kernel, library.eye(channels, dtype="float32") * centre),
        *([(convolution.bias, 0.0)] if convolution.use_bias else []),
        (norm.gamma, (values[id(norm.moving_variance)] + norm.epsilon) ** 0.5),
        (norm.beta, values[id(norm.moving_mean)]),
    ]
