"""The proximal step: shrinking chosen channels and branches to zero before they are removed."""

import numpy as np

from keras_prunetrain.sparsity.plan import Plan, Prunable


class Fader:
    """Scales the weights of `fading` and keeps those of `held`, which are done, at zero.

    Only the weights that read a channel shrink. That silences it, whereas batch norm would undo
    any shrinking of the weights that write it.
    """

    def __init__(self, graph: Prunable, held: Plan, fading: Plan) -> None:
        # Each weight is multiplied by `steady + factor * moving`.
        self._masks = []
        free, unheld = fading.keep(graph), held.keep(graph)
        for binding in {id(b.variable): b for b in graph.with_role("reads")}.values():
            if not free[binding.ids].all():
                index = binding.index
                self._masks.append((binding.variable, free[index], (unheld & ~free)[index]))
        for cut in fading.cuts:
            moving = np.array(cut not in held.cuts)
            gate = graph.branches[cut.key].gate
            self._masks += [(binding.variable, np.array(False), moving) for binding in gate]

    def apply(self, factor: float) -> None:
        for variable, steady, moving in self._masks:
            mask = np.asarray(steady + factor * moving, variable.dtype)
            variable.value.assign(variable.value * mask, read_value=False)
