"""The error for a rebuild that changed what a layer gives."""

import warnings
from typing import Any

from keras_prunetrain.graph.guards import guard, is_guarded
from keras_prunetrain.internals.nodes import graph_of


class Mismatch(Exception):
    """`layer` gave other outputs after a rebuild than before it."""

    def __init__(self, layer: Any) -> None:
        super().__init__(f"Pruning changed the outputs of '{layer.name}' ({type(layer).__name__})")
        self.layer = layer

    def exclude_layer(self) -> bool:
        """Keeps that layer's channels from now on. Returns whether that can change anything."""
        if is_guarded(self.layer) or graph_of(self.layer) is not None:
            return False
        guard(self.layer)
        warnings.warn(
            f"{self}, so that rebuild was taken back. The channels that its own code touches "
            "stay from now on, and the rest of the model is pruned.",
            stacklevel=2,
        )
        return True
