"""Validation, which takes its batches as training does."""

import math
from typing import Any

import tensorflow as tf

from keras_prunetrain.batches.feed import Feed
from keras_prunetrain.batches.parts import Batch
from keras_prunetrain.internals.tracing import methods_inlined
from keras_prunetrain.sparsity.plan import Prunable
from keras_prunetrain.step.replicas import on_replicas
from keras_prunetrain.step.runner import Runner


class Evaluation:
    """A `test_function` that is traced only once and, unlike Keras's, works on several workers.

    It runs the model as it would be saved: in mid-fade, its norms still count every channel.
    """

    def __init__(self, graph: Prunable) -> None:
        self.graph = graph
        self._model = model = graph.model
        self._feed = Feed(model.distribute_strategy)
        self._runner = Runner(model, self._step)
        self._tally = (tf.zeros((), "float64"),)

    def __call__(self, iterator: Any) -> Any:
        feed, runner, lap = self._feed, self._runner, None
        feed.start(iterator, self._model.steps_per_execution)
        if self._model.steps_per_execution > 1:
            lap = runner.many(feed, (), self._tally, math.inf)
        while (batch := feed.next()) is not None:
            lap = runner.one(batch, feed.intake.is_static, (), self._tally)
        if lap is None or not lap.steps:
            raise StopIteration
        return lap.logs

    def _step(self, batch: Batch, inputs: Any, tally: Any) -> tuple[Any, Any]:
        with methods_inlined(self.graph.flat.traced_layers):
            logs = on_replicas(self._model, lambda x: (self._model.test_step(x), ()), batch)[0]
        return logs, tally
