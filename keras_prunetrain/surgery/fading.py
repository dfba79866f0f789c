"""The proximal step: making what was chosen change no output, before it is removed."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.sparsity.plan import Plan
from keras_prunetrain.sparsity.switches import Switches


class Fader:
    """Scales the switches of what is fading, and keeps those of what is held, or done, at zero.

    A spare convolution and its batch norm have one place, which scales their distance from passing
    their input on.

    Attributes:
        masks: Two rows, on the device. Each place is multiplied by `first + factor * second`.
            The switches' places come first, then the spare layers, then the channels of `norms`.
        norms: Those that channels can be faded out of.
    """

    def __init__(self, switches: Switches) -> None:
        self._switches, graph = switches, switches.graph
        self.norms = [norm for norm in graph.norms if not graph.pinned[norm.ids].all()]
        self._spare = graph.spare
        self._sizes = [binding.index.size for binding in switches.bindings]
        self._norms_start = len(switches.slots) + len(self._spare)
        self.aim(Plan(), Plan())

    def aim(self, held: Plan, fading: Plan) -> None:
        """`fading` includes `held`."""
        self._held, chosen = self._places(held), self._places(fading)
        self.masks = tf.constant(np.array([~chosen, chosen & ~self._held], "float32"))

    def _places(self, plan: Plan) -> np.ndarray:
        chosen = np.zeros(self._switches.length, bool)
        chosen[list(plan.channels)] = True
        for cut in plan.cuts:
            chosen[self._switches.spans.get(cut.key, slice(0))] = True
        skipped = np.array([call.index in plan.skips for call in self._spare], bool)
        channels = [chosen[norm.ids] for norm in self.norms]
        return np.concatenate([chosen[self._switches.slots], skipped, *channels])

    def apply(self, masks: Any, factor: Any) -> None:
        """Works eagerly and in the step, outside the replicas."""
        steady, moving = tf.unstack(masks[:, : self._norms_start])
        *scales, distances = tf.split(steady + factor * moving, [*self._sizes, len(self._spare)])
        update = self._switches.graph.model.distribute_strategy.extended.update
        for (call, norm), distance in zip(self._spare.items(), tf.unstack(distances), strict=True):
            for variable, goal in _passing_weights(call.operation, norm.operation):
                share = tf.cast(distance, variable.dtype)
                update(variable.value, _blend, args=(goal, share), group=False)
        for binding, scale in zip(self._switches.bindings, scales, strict=True):
            scale = tf.cast(tf.reshape(scale, binding.index.shape), binding.variable.dtype)
            update(binding.variable.value, _multiply, args=(scale,), group=False)

    def presence(self, masks: Any, left: Any) -> Any:
        """How far each channel of `norms` is still there, with `left` of the fade to go."""
        steady, moving = tf.unstack(masks[:, self._norms_start :])
        return steady + left * moving

    def holds(self) -> bool:
        """Whether all that is held is still zero."""
        sizes = [np.abs(b.variable.numpy()).max(b.other_axes) for b in self._switches.bindings]
        sizes += [np.abs(call.operation.kernel.numpy()[0, 0]).max() for call in self._spare]
        held = self._held[: self._norms_start]
        return not np.concatenate([[], *map(np.ravel, sizes)])[held].any()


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
