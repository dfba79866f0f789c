"""The proximal step: shrinking chosen channels and branches to zero before they are removed."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.sparsity.plan import Plan
from keras_prunetrain.sparsity.switches import Switches


class Fader:
    """Scales the switches of what is fading, and keeps those of what is held, or done, at zero.

    Attributes:
        masks: Two rows, on the device. Each place is multiplied by `first + factor * second`.
            The channels of `norms` follow the switches' places.
        norms: Those that channels can be faded out of.
    """

    def __init__(self, switches: Switches) -> None:
        self._switches, graph = switches, switches.graph
        self.norms = [norm for norm in graph.norms if not graph.pinned[norm.ids].all()]
        self._slots = np.concatenate([switches.slots, *(norm.ids for norm in self.norms)])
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
        return chosen[self._slots]

    def apply(self, masks: Any, factor: Any) -> None:
        """Works eagerly and in the step, outside the replicas."""
        bindings = self._switches.bindings
        steady, moving = tf.unstack(masks[:, : len(self._switches.slots)])
        scales = tf.split(steady + factor * moving, [b.index.size for b in bindings] or 1)
        update = self._switches.graph.model.distribute_strategy.extended.update
        for binding, scale in zip(bindings, scales, strict=False):
            scale = tf.cast(tf.reshape(scale, binding.index.shape), binding.variable.dtype)
            update(binding.variable.value, _multiply, args=(scale,), group=False)

    def presence(self, masks: Any, left: Any) -> Any:
        """How far each channel of `norms` is still there, with `left` of the fade to go."""
        steady, moving = tf.unstack(masks[:, len(self._switches.slots) :])
        return steady + left * moving

    def holds(self) -> bool:
        """Whether all that is held is still zero."""
        sizes = [np.abs(b.variable.numpy()).max(b.other_axes) for b in self._switches.bindings]
        held = self._held[: len(self._switches.slots)]
        return not np.concatenate([[], *map(np.ravel, sizes)])[held].any()


def _multiply(variable: Any, scale: Any) -> None:
    variable.assign(variable * scale, read_value=False)
