"""Switches: the weights that silence a channel or a branch when they are zero."""

import numpy as np

from keras_prunetrain.graph.site import Binding
from keras_prunetrain.sparsity.plan import Prunable


class Switches:
    """A channel's are the weights that read it, and a branch's are its gate.

    Batch norm would undo any shrinking of the weights that write a channel.

    Attributes:
        bindings: The axes of variables along which the switches lie.
        slots: For each place of each binding in turn, its channel; for a gate's, a further number.
        spans: The numbers of each branch's gate, by the branch's key.
        length: How many numbers there are.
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
