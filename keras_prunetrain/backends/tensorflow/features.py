"""Running a pretrained body forward only, and its head alone on what that gives."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.features import head_loss, watching
from keras_prunetrain.backends.tensorflow.kernels import fast_kernels
from keras_prunetrain.backends.tensorflow.private.functions import methods_inlined
from keras_prunetrain.backends.tensorflow.private.gradients import releasing_custom_gradients
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.policy.head import Head
from keras_prunetrain.policy.plan import Prunable


@contextmanager
def forward_kernels(graph: Prunable, is_fast: bool) -> Iterator[None]:
    """For a block that looks at a model's features."""
    with methods_inlined(graph.flat.traced_layers), fast_kernels(graph.layers if is_fast else []):
        yield


class SplitModel:
    """One trace of a model and its loss, cut in two where the head begins. It changes no variable.

    Raises if the loss needs more of the inputs than what the head reads.

    Args:
        graph: The model's.
        head: Where to cut.
        data: A batch, as `train_step` gets it.
        is_fast: Whether to use the fast kernels.
    """

    def __init__(self, graph: Prunable, head: Head, data: Any, is_fast: bool) -> None:
        model = graph.model
        ends: dict[str, list[Any]] = {}

        @releasing_custom_gradients()
        def trace(values: list[Any], weights: list[Any]) -> None:
            x, y, sample_weight = keras.utils.unpack_x_y_sample_weight(filled(data, values))
            with forward_kernels(graph, is_fast), watching(head.entries, tf.identity) as features:
                loss = head_loss(model, head, weights, x, y, sample_weight)
            # In a strategy's scope, Keras gives one replica's share.
            loss *= tf.distribute.get_strategy().num_replicas_in_sync
            gradients = tf.gradients(loss, weights, unconnected_gradients="zero")
            ends.update(x=leaves(x), targets=leaves((y, sample_weight)), weights=weights)
            ends.update(features=features, results=[loss, *map(tf.convert_to_tensor, gradients)])

        values = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in leaves(data)]
        weights = [tf.TensorSpec(v.shape, v.dtype) for v in head.variables]
        whole = tf.compat.v1.wrap_function(trace, [values, weights])
        self._body = whole.prune(ends["x"], ends["features"])
        feeds = [*ends["features"], *ends["targets"], *ends["weights"]]
        self._head = whole.prune(feeds, ends["results"])
        self.feature_count = len(ends["features"])

    def encode(self, data: Any) -> list[np.ndarray]:
        """What the head and the loss need of a batch: the features, then the targets."""
        x, *targets = keras.utils.unpack_x_y_sample_weight(data)
        return [np.asarray(each) for each in (*self._body(*leaves(x)), *leaves(targets))]

    def loss(self, encoded: Sequence[Any], weights: Sequence[Any]) -> list[np.ndarray]:
        """The loss at those values of the head's variables, then its gradient for each."""
        results = self._head(*map(tf.convert_to_tensor, (*encoded, *weights)))
        return [result.numpy() for result in results]
