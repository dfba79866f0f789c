"""Running a pretrained body forward only, and its head alone on what that gives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.kernels import fast_kernels
from keras_prunetrain.backends.tensorflow.private.functions import methods_inlined
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.internals.journal import Journal, overridden
from keras_prunetrain.internals.tracing import quieten
from keras_prunetrain.policy.head import Head
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.policy.resolution import Size, Stem


@contextmanager
def _watching(graph: Prunable, layers: list[Any], is_fast: bool) -> Iterator[list[Any]]:
    """In the block, what each of `layers` takes is added to the list."""
    seen: list[Any] = []

    def noting(call: Callable[..., Any], inputs: Any, *args: Any, **kwargs: Any) -> Any:
        seen.append(tf.identity(inputs))
        return call(seen[-1], *args, **kwargs)

    with ExitStack() as stack:
        stack.enter_context(methods_inlined(graph.flat.traced_layers))
        stack.enter_context(fast_kernels(graph.layers if is_fast else []))
        for layer in layers:
            stack.enter_context(overridden(layer, call=partial(noting, layer.call)))
        yield seen


def features_at(
    graph: Prunable, stem: Stem, size: Size, parts: Sequence[Any], is_fast: bool
) -> np.ndarray:
    """A row for each example of `parts`, if the stem got images of `size`."""

    def resized(call: Callable[..., Any], images: Any, *args: Any, **kwargs: Any) -> Any:
        smaller = keras.ops.image.resize(images, size, data_format=stem.data_format)
        return call(tf.cast(smaller, images.dtype), *args, **kwargs)

    journal, first = Journal(), stem.node.operation
    with _watching(graph, [stem.reader], is_fast) as seen, ExitStack() as stack:
        stack.callback(journal.undo)
        stack.enter_context(keras.StatelessScope())
        for scope in graph.flat.scopes:
            if not scope.is_traced:
                quieten(scope.model, journal, any_shape=True)
        journal.set(first, call=partial(resized, first.call))
        for data in parts:
            graph.model(keras.utils.unpack_x_y_sample_weight(data)[0], training=False)
    rows = np.concatenate([tf.cast(x, "float32") for x in seen])
    if stem.data_format == "channels_first":
        rows = np.moveaxis(rows, 1, -1)
    return rows.mean(tuple(range(1, rows.ndim - 1)))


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

        def trace(values: list[Any], weights: list[Any]) -> None:
            x, y, sample_weight = keras.utils.unpack_x_y_sample_weight(filled(data, values))
            state = list(zip(head.variables, weights, strict=True))
            with ExitStack() as stack:
                # Its statistics are still to be learnt, so it takes those of the features.
                for layer in head.layers:
                    if isinstance(layer, keras.layers.BatchNormalization):
                        stack.enter_context(overridden(layer, call=partial(_training, layer.call)))
                features = stack.enter_context(_watching(graph, head.entries, is_fast))
                stack.enter_context(keras.StatelessScope(state, collect_losses=True))
                loss = model.compute_loss(x, y, model(x, training=False), sample_weight)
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


def _training(call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return call(*args, **{**kwargs, "training": True})
