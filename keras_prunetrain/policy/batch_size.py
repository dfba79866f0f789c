"""The one owner of the batch size, and what its growth does to the learning rate."""

import math
from collections.abc import Callable
from typing import Any

import keras

from keras_prunetrain.checks import check_number
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.internals.optimizers import optimizers_of, updaters
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.policy.constants import GRANULE, MIN_UPDATES
from keras_prunetrain.policy.memory import Memory
from keras_prunetrain.settings import Settings


class BatchSize:
    """Sizes are global: the sum over all replicas.

    Args:
        settings: The run's settings.
        model: The model, with its optimizer built.
        base: The batch size that the data has at the start.
        dense: The cost of the model before any pruning.
        from_source: Whether the data is asked for a new size at the next epoch. If not, its
            batches are regrouped at once.
        workspace: As for `Memory`.

    Attributes:
        incoming: The size of the batches that the data delivers.
        is_proven: Whether a step at the present size has succeeded.
    """

    def __init__(
        self,
        settings: Settings,
        model: Any,
        base: int,
        dense: Cost,
        from_source: bool,
        workspace: Callable[[int], float] = lambda size: 0.0,
    ) -> None:
        if settings.max_batch_size is not None and settings.max_batch_size < base:
            raise ValueError(
                f"`max_batch_size` must be at least the starting batch size, {base}. To keep that "
                f"size, pass `grow_batch=False`. Received: {settings.max_batch_size}"
            )
        self.base = self.incoming = self._next = base
        self.is_proven = False
        self.memory = Memory(model, settings.memory_limit, dense, base, workspace)
        self._sizes = [base]
        self._settings, self._from_source = settings, from_source
        is_free = settings.grow_batch and all(
            x.shape[0] is None for x in getattr(model, "inputs", ())
        )
        self._ceiling = (settings.max_batch_size or math.inf) if is_free else base
        self._replicas = strategy_of(model).num_replicas_in_sync
        members = [member for optimizer in optimizers_of(model) for member in updaters(optimizer)]
        self._is_sgd = all(isinstance(member, keras.optimizers.SGD) for member in members)

    @property
    def current(self) -> int:
        return self._sizes[-1]

    @property
    def may_grow(self) -> bool:
        return self._ceiling > self.base or self.current > self.base

    def grow(self, cost: Cost, examples_left: float) -> None:
        """Moves to the largest batch that fits a model of this cost, now or at the next epoch."""
        size = min(self.memory.room(cost), self._ceiling, examples_left)
        if self._settings.max_batch_size is None:
            size = min(size, examples_left / MIN_UPDATES)
        granule = self._replicas * min(GRANULE, max(1, self.base // self._replicas // 2))
        self._next = max(self._next, self.base + int((size - self.base) / granule + 1e-9) * granule)
        if not self._from_source:
            self._take_next()

    def fit_to(self, cost: Cost) -> None:
        """Goes back to a size that has room beside a model that is larger again."""
        while len(self._sizes) > 1 and self.current > self.memory.room(cost):
            self._sizes.pop()
        self._next = self.current

    def retreat(self) -> bool:
        """Goes back to the size before for good. Returns whether there was one."""
        if len(self._sizes) == 1:
            return False
        self._sizes.pop()
        self._next = self._ceiling = self.current
        return True

    def next_epoch(self) -> None:
        self._take_next()
        if self._from_source:
            self.incoming = self.current

    def _take_next(self) -> None:
        if self._next > self.current:
            self._sizes.append(self._next)
            self.is_proven = False

    @property
    def rate_scale(self) -> float:
        """What the learning rate is multiplied by at the present size."""
        growth, rule = self.current / self.base, self._settings.lr_scaling
        if growth <= 1:
            return 1.0
        if callable(rule):
            check_number(f"lr_scaling({growth:g})", scale := float(rule(growth)), 0, ends="()")
            return scale
        if rule == "auto":
            rule = "linear" if self._is_sgd else "sqrt"
        return {"linear": growth, "sqrt": math.sqrt(growth), "none": 1.0}[rule]

    def get_state(self) -> dict[str, Any]:
        return {
            "sizes": self._sizes,
            "next_size": self._next,
            "incoming_size": self.incoming,
            "ceiling": None if self._ceiling == math.inf else self._ceiling,
            "correction": self.memory.correction,
            "limit": self.memory.limit,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._sizes, self._next = state["sizes"], state["next_size"]
        self.incoming, self._ceiling = state["incoming_size"], state["ceiling"] or math.inf
        self.memory.correction, self.memory.limit = state["correction"], state["limit"]
