"""How far the batch grows as memory is freed, and what that does to the learning rate."""

import math
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.distribution import gather
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.internals.optimizers import updaters
from keras_prunetrain.training.settings import Settings

GRANULE = 32
# Unless `max_batch_size` is given, the batch grows only as far as leaves this many updates.
MIN_UPDATES = 2000


class BatchPolicy:
    """Sizes are global: the sum over all replicas.

    Args:
        settings: The run's settings.
        model: The model, with its optimizer built.
        base: The batch size that the run starts with.
        dense: The cost of the model that the run starts with.
    """

    def __init__(self, settings: Settings, model: Any, base: int, dense: Cost) -> None:
        if settings.max_batch_size is not None and settings.max_batch_size < base:
            raise ValueError(
                f"`max_batch_size` must be at least the starting batch size, {base}. To keep that "
                f"size, pass `grow_batch=False`. Received: {settings.max_batch_size}"
            )
        self.base = base
        self.ceiling = (settings.max_batch_size or math.inf) if settings.grow_batch else base
        self._settings = settings
        self._strategy = model.distribute_strategy
        self._replicas = self._strategy.num_replicas_in_sync
        state = sum(math.prod(v.shape) for v in model.optimizer.variables)
        self._slots = state / max(1, sum(math.prod(v.shape) for v in model.trainable_variables))
        self._dense_memory = self.memory(dense, base)
        self._is_sgd = all(isinstance(o, keras.optimizers.SGD) for o in updaters(model.optimizer))
        self._correction = 1.0
        self._limit = settings.memory_limit
        reset_peak_memory()

    def memory(self, cost: Cost, batch_size: int) -> float:
        """Estimated bytes on one replica."""
        return cost.memory(-(-batch_size // self._replicas), self._slots)

    def measure(self, cost: Cost, batch_size: int) -> None:
        """Corrects the estimate by the device's peak since the last call, if it reports one."""
        if peak := gather(self._strategy, peak_memory() or 0).max():
            self._correction = float(peak) / self.memory(cost, batch_size)
            if self._limit is None:
                self._limit = self._correction * self._dense_memory
        reset_peak_memory()

    def largest(self, cost: Cost, current: int, examples_left: float) -> int:
        """The largest batch that fits a model of this cost, and never less than `current`."""
        limit = (self._limit or self._dense_memory) / self._correction
        room = (limit - cost.fixed_memory(self._slots)) / cost.activation_bytes * self._replicas
        size = min(room, self.ceiling, examples_left)
        if self._settings.max_batch_size is None:
            size = min(size, examples_left / MIN_UPDATES)
        granule = self._replicas * min(GRANULE, max(1, self.base // self._replicas // 2))
        return max(current, self.base + int((size - self.base) / granule + 1e-9) * granule)

    def learning_rate_scale(self, batch_size: int) -> float:
        growth, rule = batch_size / self.base, self._settings.lr_scaling
        if growth <= 1:
            return 1.0
        if callable(rule):
            return float(rule(growth))
        if rule == "auto":
            rule = "linear" if self._is_sgd else "sqrt"
        return {"linear": growth, "sqrt": math.sqrt(growth), "none": 1.0}[rule]

    def get_state(self) -> dict[str, Any]:
        ceiling = None if self.ceiling == math.inf else self.ceiling
        return {"ceiling": ceiling, "correction": self._correction, "limit": self._limit}

    def set_state(self, state: dict[str, Any]) -> None:
        self.ceiling = state["ceiling"] or math.inf
        self._correction, self._limit = state["correction"], state["limit"]


def peak_memory() -> int | None:
    """The highest use on any local GPU. A CPU's figure would include the data, so it has none."""
    peaks = [tf.config.experimental.get_memory_info(name)["peak"] for name in _gpus()]
    return max(peaks, default=None)


def reset_peak_memory() -> None:
    for name in _gpus():
        tf.config.experimental.reset_memory_stats(name)


def _gpus() -> list[str]:
    return [f"GPU:{index}" for index in range(len(tf.config.list_logical_devices("GPU")))]
