"""Validation, which takes its batches as training does."""

import math
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.batches.feed import Feed
from keras_prunetrain.backends.tensorflow.batches.parts import Batch
from keras_prunetrain.backends.tensorflow.fallbacks import FallbackWarnings
from keras_prunetrain.backends.tensorflow.kernels.mobile_kernels import depthwise_forms
from keras_prunetrain.backends.tensorflow.private.functions import methods_inlined
from keras_prunetrain.backends.tensorflow.replicas import on_replicas
from keras_prunetrain.backends.tensorflow.runner import Runner
from keras_prunetrain.policy.plan import Prunable


class Evaluation:
    """A `test_function` that is traced only once and, unlike Keras's, works on several workers.

    It runs the model as it would be saved: in mid-fade, its norms still count every channel.
    """

    def __init__(self, graph: Prunable) -> None:
        self.graph = graph
        self._model = model = graph.model
        self._feed = Feed(model.distribute_strategy)
        self._runner = Runner(model, self._feed, self._step)
        self._totals = (tf.zeros((), "float64"),)
        self._fallbacks = FallbackWarnings("validation")

    def __call__(self, iterator: Any) -> Any:
        self._feed.start(iterator, self._model.steps_per_execution)
        if not (results := list(iter(lambda: self._runner.run((), self._totals, math.inf), None))):
            raise StopIteration
        self._fallbacks.report(self._runner)
        return results[-1].logs

    def _step(self, batch: Batch, inputs: Any, totals: Any) -> tuple[Any, Any]:
        with methods_inlined(self.graph.flat.traced_layers), depthwise_forms(self.graph.layers):
            logs = on_replicas(self._model, lambda x: (self._model.test_step(x), ()), batch)[0]
        return logs, totals
