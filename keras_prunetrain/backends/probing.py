"""Watching the inputs of a model's kernels, and how much its outputs depend on them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import activations, ops

from keras_prunetrain.backends.features import as_tensors
from keras_prunetrain.backends.primitives import gradients_at, repeated, stateless
from keras_prunetrain.graph.example import leaves
from keras_prunetrain.graph.head import find_head
from keras_prunetrain.graph.readers import SEPARABLE, Reader
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.tracing import scoped_values
from keras_prunetrain.policy.plan import Prunable

# The features under the last kernel are probed too, with this weight against the outputs': training
# needs more of them than a few outputs show. Under a random head, they have that weight.
FEATURES_WEIGHT, NEW_HEAD_WEIGHT = 0.3, 3.0
_SQUASHING = (activations.softmax, activations.sigmoid, activations.log_softmax)

# Gets a reader and its input just before the kernel is read, and returns the input to use.
Tap = Callable[[Reader, Any], Any]


@contextmanager
def _tapped(readers: Sequence[Reader], tap: Tap) -> Iterator[None]:
    """In the block, each of `readers` that has a layer goes through `tap`."""
    with ExitStack() as stack:
        for reader in readers:
            if (layer := reader.layer) is not None:
                call = _separable if isinstance(layer, SEPARABLE) else _through
                own = partial(call, layer, layer.call, partial(tap, reader))
                stack.enter_context(overridden(layer, call=own))
        yield


def _through(layer: Any, call: Any, tap: Any, /, *args: Any, **kwargs: Any) -> Any:
    first, *rest = args or [kwargs.pop(next(iter(kwargs)))]
    return call(tap(first), *rest, **kwargs)


def _separable(layer: Any, call: Any, tap: Any, /, inputs: Any) -> Any:
    options = layer.strides, layer.padding, layer.data_format, layer.dilation_rate
    middle = tap(ops.depthwise_conv(inputs, layer.depthwise_kernel, *options))
    outputs = ops.conv(middle, layer.pointwise_kernel, data_format=layer.data_format)
    if layer.use_bias:
        trailing = layer.rank * (layer.data_format == "channels_first")
        outputs += ops.reshape(layer.bias, [-1] + [1] * trailing)
    return outputs if layer.activation is None else layer.activation(outputs)


def _as_rows(reader: Reader, x: Any) -> Any:
    if reader.axis != -reader.axes:
        x = ops.moveaxis(x, reader.axis, -1)
    return ops.reshape(x, (-1, len(reader.ids)))


def _some_rows(rows: Any, examples: int, most: int) -> Any:
    """Up to `most` for each example. Batches of one shape give the same places."""
    if (each := rows.shape[0] // examples) > most:
        starts = np.random.default_rng(0).random((examples, most))
        places = ((np.arange(most) + starts) * each / most).astype("int32")
        rows = ops.take(rows, (places + each * np.arange(examples)[:, None]).ravel(), 0)
    return ops.cast(rows, "float32")


def _logits(graph: Prunable, inputs: Any) -> list[Any]:
    """The model's float outputs in inference, from before a last softmax or sigmoid."""
    with ExitStack() as stack:
        for layer in {x.producer.operation for x in graph.flat.outputs if x.producer}:
            if isinstance(layer, keras.layers.Softmax):
                stack.enter_context(overridden(layer, call=lambda inputs, mask=None: inputs))
            elif getattr(layer, "activation", None) in _SQUASHING:
                stack.enter_context(overridden(layer, activation=activations.linear))
        outputs = leaves(graph.model(as_tensors(inputs), training=False))
    floats = (x for x in outputs if "float" in keras.backend.standardize_dtype(x.dtype))
    return [ops.cast(x, "float32") for x in floats if len(x.shape)]


def outputs_and_rows(
    graph: Prunable, reader: Reader | None = None, most: int = 0
) -> Callable[[Any], Any]:
    """From a batch of inputs to the outputs, and to the rows that `prober` gives for `reader`."""

    def run(inputs: Any) -> Any:
        rows: list[Any] = []

        def tap(reader: Reader, x: Any) -> Any:
            rows.append(_some_rows(_as_rows(reader, x), leaves(inputs)[0].shape[0], most))
            return x

        with _tapped([reader] if reader else [], tap):
            return _logits(graph, inputs), rows

    return repeated(graph.model, run)


def prober(
    graph: Prunable, readers: list[Reader], kernels: list[Any], most: list[int]
) -> Callable[[Any], Any]:
    """From a batch of inputs to what a random projection of the outputs depends on.

    The function returns two lists. The first has, for each call of each reader: up to `most` rows
    of its input for each example, the gradients for those through that reader alone, and how many
    rows each stands for. The second has the gradients of `kernels`.
    """
    model, places = graph.model, {reader: place for place, reader in enumerate(readers)}
    products = [reader for reader in readers if reader.layer is None]
    weight = FEATURES_WEIGHT if find_head(graph) is None else NEW_HEAD_WEIGHT
    watched = [*kernels, *(reader.kernel for reader in products)]

    def projection(inputs: Any, mark: Callable[[int, Any], Any], values: list[Any]) -> Any:
        features: list[Any] = []

        def tap(reader: Reader, x: Any) -> Any:
            features[:] = [x]
            return mark(places[reader], x)

        state = [*scoped_values(model), *zip(watched, values, strict=True)]
        with keras.StatelessScope(state), _tapped(readers, tap):
            outputs = _logits(graph, inputs)
        random = np.random.default_rng(0)
        total = sum(_projected(x, random) for x in outputs) / math.sqrt(len(outputs))
        return total + weight * sum(_projected(x, random) for x in features)

    def probe(inputs: Any) -> Any:
        examples = leaves(inputs)[0].shape[0]
        keys = [*[None] * len(kernels), *(places[reader] for reader in products)]
        marked, gradients = gradients_at(partial(projection, inputs), watched, keys)
        found: list[list[Any]] = [[] for _ in readers]
        for place, *pair in marked:
            rows = [_as_rows(readers[place], x) for x in pair]
            x, gradient = (_some_rows(x, examples, most[place]) for x in rows)
            found[place].append((x, gradient, rows[0].shape[0] / x.shape[0]))
        return found, gradients[: len(kernels)]

    # Products in the user's code can be seen only as they run.
    return (stateless if products else repeated)(model, probe)


def _projected(x: Any, random: np.random.Generator) -> Any:
    """The sum of `x` with random signs. Each column counts by its own spread, whatever its unit."""
    x = ops.cast(x, "float32")
    spread = ops.stop_gradient(
        ops.var(ops.reshape(x, (-1, x.shape[-1] if len(x.shape) > 1 else 1)), 0)
    )
    spread = (spread + 0.1 * ops.mean(spread)) * math.prod(x.shape[1:])
    # One sign for each column of an example, times one for each position: far fewer to store.
    shape = tuple(x.shape)
    sizes = [(shape[0], *[1] * (len(shape) - 2), *shape[1:][-1:])]
    for size in [*sizes, (*shape[:-1], 1)] if len(shape) > 2 else sizes:
        x = x * ops.cast(2 * random.integers(2, size=size, dtype="int8") - 1, "float32")
    return ops.sum(x * ops.where(spread > 0, ops.rsqrt(spread), 0))
