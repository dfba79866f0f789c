"""Measuring networks that a model could become. One worker does it, and all get its figures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_prunetrain.backends import median_seconds, sum_over_workers, worker_index
from keras_prunetrain.graph.example import example_for, remember_example
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.measuring.runtime import Loaded, Runtime
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.surgery.copies import copy_model
from keras_prunetrain.surgery.shrinking import Shrinking

# A network runs this long before the next has its turn, so that its weights are in the caches.
BURST_SECONDS = 0.05


class Reading(NamedTuple):
    """A network's bytes and its seconds for one example, and the dense model's at that moment."""

    size: float
    dense_size: float
    seconds: float
    dense_seconds: float


def planned_copy(graph: Prunable, plan: Plan) -> Any:
    """An uncompiled copy of the graph's model, without what `plan` removes."""
    copy = copy_model(graph.model)
    remember_example(copy, example_for(graph.model))
    cut_copy(copy, graph, plan)
    return copy


def cut_copy(copy: Any, graph: Prunable, plan: Plan) -> None:
    """Carries out on a copy what `plan` says of the graph's own model."""
    if plan:
        shapes = [tensor.size for tensor in graph.flat.inputs]
        own = Prunable(copy, (), shapes, restrictions=graph.restrictions)
        Shrinking.by_plan(own, Plan.from_json(own, plan.to_json(graph)), [], Journal())


class Bench:
    """All workers must call its methods together.

    Args:
        model: The model in training.
        runtime: Where to measure.
        dense_copy: Gives a copy of the dense model, or `None` if `model` is still that.
        times: Whether seconds are wanted, and not only sizes.
    """

    def __init__(
        self, model: Any, runtime: Runtime, dense_copy: Callable[[], Any], times: bool
    ) -> None:
        self.runtime, self._model = runtime, model
        self._dense_copy, self._times = dense_copy, times
        self.clear()

    def clear(self) -> None:
        """Frees the dense copy, until it is needed again."""
        self._dense: Loaded | None = None
        self._readings: dict[tuple[Prunable, Plan], Reading] = {}

    def read(self, graph: Prunable, plan: Plan) -> Reading:
        if (graph, plan) not in self._readings:
            self._readings[graph, plan] = Reading(*self._shared(4, lambda: self._read(graph, plan)))
        return self._readings[graph, plan]

    def _read(self, graph: Prunable, plan: Plan) -> list[float]:
        inputs = example_for(self._model).inputs
        own = self.runtime.load(planned_copy(graph, plan), inputs)
        if self._dense is None:
            dense = self._dense_copy() or (planned_copy(graph, Plan()) if plan else None)
            self._dense = own if dense is None else self.runtime.load(dense, inputs)
        runs = [own.run] if own is self._dense else [own.run, self._dense.run]
        seconds = median_seconds(runs, 9, BURST_SECONDS, 2) if self._times else [0.0]
        return [own.size, self._dense.size, seconds[0], seconds[-1]]

    def settle(self, graph: Prunable) -> bool:
        """See `Runtime.settle`. Earlier readings are then of another form."""
        (is_new,) = self._shared(
            1, lambda: [self.runtime.settle(lambda: planned_copy(graph, Plan()))]
        )
        if is_new:
            self.clear()
        return bool(is_new)

    def _shared(self, count: int, measure: Callable[[], list[float]]) -> list[float]:
        strategy = strategy_of(self._model)
        values = np.array(measure(), float) if worker_index(strategy) == 0 else np.zeros(count)
        return list(map(float, sum_over_workers(strategy, values)))
