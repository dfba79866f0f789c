"""Running a pretrained body forward only, and its head alone on what that gives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.features import head_losses, model_losses
from keras_prunetrain.backends.tensorflow.inference import traced
from keras_prunetrain.backends.tensorflow.kernels import fast_kernels
from keras_prunetrain.backends.tensorflow.private.functions import methods_inlined
from keras_prunetrain.backends.tensorflow.private.gradients import releasing_custom_gradients
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.graph.head import Head
from keras_prunetrain.policy.plan import Prunable

# The batch size that kernels are chosen for.
USUAL_BATCH = 32


@contextmanager
def forward_kernels(graph: Prunable, is_fast: bool) -> Iterator[None]:
    """For a block that looks at a model's features."""
    kernels = fast_kernels(graph.layers if is_fast else [], batch_size=USUAL_BATCH)
    with kernels, methods_inlined(graph.flat.traced_layers):
        yield


def scorer(graph: Prunable, is_fast: bool) -> Callable[[Any], np.ndarray]:
    """From a batch to its `model_losses`."""

    def losses(*values: Any) -> Any:
        with releasing_custom_gradients(), forward_kernels(graph, is_fast):
            shares = model_losses(graph.model, filled(latest[0], values))
        return shares * tf.distribute.get_strategy().num_replicas_in_sync

    def score(data: Any) -> np.ndarray:
        latest[:] = [data]
        return function(*map(tf.convert_to_tensor, leaves(data))).numpy()

    latest, function = list[Any](), traced(graph.model, losses)
    return score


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
            x, y, sample_weight = batch = keras.utils.unpack_x_y_sample_weight(filled(data, values))
            features: list[Any] = []

            def marked(inputs: Any) -> Any:
                features.append(tf.identity(inputs))
                return features[-1]

            with forward_kernels(graph, is_fast):
                loss, figures = head_losses(model, head, weights, batch, marked)
            # In a strategy's scope, Keras gives one replica's share.
            replicas = tf.distribute.get_strategy().num_replicas_in_sync
            loss, figures[0] = loss * replicas, figures[0] * replicas
            gradients = tf.gradients(loss, weights, unconnected_gradients="zero")
            ends.update(x=leaves(x), targets=leaves((y, sample_weight)), weights=weights)
            ends.update(features=features, figures=figures)
            ends.update(results=[loss, *map(tf.convert_to_tensor, gradients)])

        values = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in leaves(data)]
        weights = [tf.TensorSpec(v.shape, v.dtype) for v in head.variables]
        whole = tf.compat.v1.wrap_function(trace, [values, weights])
        self._body = _part(whole, ends["x"], ends["features"])
        feeds = [*ends["features"], *ends["targets"], *ends["weights"]]
        self._loss, self._figures = (_part(whole, feeds, ends[x]) for x in ("results", "figures"))

    def features(self, x: Any) -> list[np.ndarray]:
        """What each of the head's entries reads."""
        return self._body(*leaves(x))

    def loss(self, features: Sequence[Any], targets: Any, weights: Sequence[Any]) -> list[Any]:
        """The loss at those values of the head's variables, then its gradient for each."""
        return self._loss(*features, *leaves(targets), *weights)

    def figures(self, features: Sequence[Any], targets: Any, weights: Sequence[Any]) -> list[Any]:
        """The other results of `head_losses`."""
        return self._figures(*features, *leaves(targets), *weights)


def _part(whole: Any, inputs: list[Any], outputs: list[Any]) -> Callable[..., list[np.ndarray]]:
    """Called directly, a pruned function would first format its arguments for an error."""
    pruned, specs = whole.prune(inputs, outputs), [tf.TensorSpec(x.shape, x.dtype) for x in inputs]
    function = tf.function(lambda *xs: pruned(*xs), specs, autograph=False).get_concrete_function()
    return lambda *arrays: [x.numpy() for x in function(*map(tf.convert_to_tensor, arrays))]
