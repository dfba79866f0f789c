"""Looking at the features that a pretrained body gives its head."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends.primitives import stateless
from keras_prunetrain.internals.journal import Journal, overridden
from keras_prunetrain.internals.tracing import quieten, scoped_values
from keras_prunetrain.policy.head import Head
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.policy.resolution import Size, Stem


@contextmanager
def watching(
    layers: list[Any], swap: Callable[[Any], Any] = lambda inputs: inputs
) -> Iterator[list[Any]]:
    """In the block, each of `layers` takes `swap` of its inputs, which is added to the list."""
    seen: list[Any] = []

    def noting(call: Callable[..., Any], inputs: Any, *args: Any, **kwargs: Any) -> Any:
        seen.append(swap(inputs))
        return call(seen[-1], *args, **kwargs)

    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(overridden(layer, call=partial(noting, layer.call)))
        yield seen


def features_at(graph: Prunable, stem: Stem, size: Size, parts: Sequence[Any]) -> np.ndarray:
    """A row for each example of `parts`, if the stem got images of `size`."""

    def resized(call: Callable[..., Any], images: Any, *args: Any, **kwargs: Any) -> Any:
        smaller = keras.ops.image.resize(images, size, data_format=stem.data_format)
        return call(keras.ops.cast(smaller, images.dtype), *args, **kwargs)

    def features(inputs: Any) -> list[Any]:
        with watching([stem.reader]) as seen:
            graph.model(inputs, training=False)
        return seen

    journal, first, run = Journal(), stem.node.operation, stateless(graph.model, features)
    try:
        for scope in graph.flat.scopes:
            if not scope.is_traced:
                quieten(scope.model, journal, any_shape=True)
        journal.set(first, call=partial(resized, first.call))
        seen = [x for data in parts for x in run(keras.utils.unpack_x_y_sample_weight(data)[0])]
    finally:
        journal.undo()
    rows = np.concatenate([np.asarray(x).astype("float32") for x in seen])
    if stem.data_format == "channels_first":
        rows = np.moveaxis(rows, 1, -1)
    return rows.mean(tuple(range(1, rows.ndim - 1)))


def head_loss(
    model: Any, head: Head, weights: Sequence[Any], x: Any, y: Any, sample_weight: Any
) -> Any:
    """The user's loss, if the head's variables were `weights`. It changes no variable."""
    with ExitStack() as stack:
        # Its statistics are still to be learnt, so it takes those of the features.
        for layer in head.layers:
            if isinstance(layer, keras.layers.BatchNormalization):
                stack.enter_context(overridden(layer, call=partial(_training, layer.call)))
        state = [*scoped_values(model), *zip(head.variables, weights, strict=True)]
        stack.enter_context(keras.StatelessScope(state, collect_losses=True))
        return model.compute_loss(x, y, model(x, training=False), sample_weight)


def _training(call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return call(*args, **{**kwargs, "training": True})
