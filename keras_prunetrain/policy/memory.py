"""How large a batch fits in memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.internals.optimizers import optimizers_of
from keras_prunetrain.internals.strategy import strategy_of


class Memory:
    """Estimates a step's bytes on one replica, and corrects that by what the device reports.

    Args:
        model: The model, with its optimizer built.
        limit: The bytes allowed. `None` is what `dense` needs at `batch_size`.
        dense: The cost of the model before any pruning.
        batch_size: The global batch size that the run starts with.
        workspace: What the present network's kernels add for each example, given one replica's
            share of that size.
    """

    def __init__(
        self,
        model: Any,
        limit: float | None,
        dense: Cost,
        batch_size: int,
        workspace: Callable[[int], float],
    ) -> None:
        self.correction, self.limit = 1.0, limit
        self._replicas = strategy_of(model).num_replicas_in_sync
        self._workspace = partial(workspace, batch_size // self._replicas)
        state = sum(math.prod(v.shape) for o in optimizers_of(model) for v in o.variables)
        self._slots = state / max(1, sum(math.prod(v.shape) for v in model.trainable_variables))
        self._dense = self.estimate(dense, batch_size)

    def estimate(self, cost: Cost, batch_size: int) -> float:
        own = -(-batch_size // self._replicas)
        return cost.memory(own, self._slots) + own * self._workspace()

    def correct(self, cost: Cost, batch_size: int, peak: float) -> None:
        """`peak` is what the device reported for steps at that cost and size; 0 for nothing."""
        if peak:
            self.correction = peak / self.estimate(cost, batch_size)
            if self.limit is None:
                self.limit = self.correction * self._dense

    def room(self, cost: Cost) -> float:
        """The largest global batch that fits a model of this cost."""
        limit = (self.limit or self._dense) / self.correction
        each = cost.activation_bytes + self._workspace()
        return (limit - cost.fixed_memory(self._slots)) / each * self._replicas
