"""Switches: the weights that silence a channel or a branch when they are zero."""

import numpy as np

from keras_prunetrain.graph.site import Binding
from keras_prunetrain.policy.plan import Plan, Prunable


class Switches:
    """A channel's switches are the weights that read it. A branch's are its last ones, its gate.

    The weights that write a channel won't do, as batch norm would undo any shrinking of them.
    Switches that fade together share a slot: first one for each channel, then the gates'.

    Attributes:
        bindings: The axes of variables along which the switches lie.
        slots: The slot of each entry along each of those axes in turn.
        spans: The slots of each branch's gate, by the branch's key.
        length: The number of slots.
        norms: The norms and reductions that channels can be faded out of.
    """

    def __init__(self, graph: Prunable) -> None:
        self.graph = graph
        readers = {
            (id(b.variable), b.axis): b
            for b in graph.with_role("reads")
            if b.variable.trainable and not graph.pinned[b.ids].all()
        }
        self.bindings: list[Binding] = list(readers.values())
        slots = [binding.index.ravel() for binding in self.bindings]
        self.spans: dict[tuple[int, int], slice] = {}
        self.length = graph.size
        for key, branch in graph.branches.items():
            if branch.gate:
                start, self.length = self.length, self.length + len(branch.gate[0].ids)
                self.spans[key] = slice(start, self.length)
                self.bindings += branch.gate
                slots += [np.arange(start, self.length)] * len(branch.gate)
        self.slots = np.concatenate([np.zeros(0, int), *slots])
        self.norms = [norm for norm in graph.norms if not graph.pinned[norm.ids].all()]

    def masks(self, silenced: Plan, fading: Plan) -> np.ndarray:
        """Two rows: what stays, and what is fading but not yet silenced.

        The columns are the entries of `slots`, then the redundant convolutions, and then the
        channels of `norms`.
        """
        chosen = self._chosen(fading)
        return np.array([~chosen, chosen & ~self._chosen(silenced)], "float32")

    def _chosen(self, plan: Plan) -> np.ndarray:
        chosen = np.zeros(self.length, bool)
        chosen[list(plan.channels)] = True
        for cut in plan.cuts:
            chosen[self.spans.get(cut.key, slice(0))] = True
        skipped = np.array([call.index in plan.skips for call in self.graph.redundant], bool)
        return np.concatenate([chosen[self.slots], skipped, *(chosen[n.ids] for n in self.norms)])

    def are_off(self, plan: Plan) -> bool:
        """Whether the weights still silence all that is in `plan`."""
        sizes = [np.abs(b.variable.numpy()).max(b.other_axes) for b in self.bindings]
        sizes += [np.abs(c.operation.kernel.numpy()[0, 0]).max() for c in self.graph.redundant]
        values = np.concatenate([[], *map(np.ravel, sizes)])
        return not values[self._chosen(plan)[: len(values)]].any()
