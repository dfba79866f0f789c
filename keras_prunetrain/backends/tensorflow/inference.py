"""Running a model forward, outside the training step."""

from collections.abc import Callable
from functools import cache
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.gradients import releasing_custom_gradients
from keras_prunetrain.backends.tensorflow.private.products import noting_products
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.internals.tracing import scoped_values


def stateless(model: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """For a few calls of `function`, which reads the variables of `model` and changes none."""

    def run(*args: Any) -> Any:
        with keras.StatelessScope(scoped_values(model)):
            return function(*args)

    return run


def repeated(model: Any, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The same for a dozen batches or so. Only those of the first one's shape repay a trace."""
    eager = stateless(model, function)
    first: list[Any] = []

    def run(batch: Any) -> Any:
        values = list(map(tf.convert_to_tensor, leaves(batch)))
        specs = list(map(tf.TensorSpec.from_tensor, values))
        if not first:
            code = releasing_custom_gradients()(lambda *xs: eager(filled(batch, xs)))
            is_traced = not getattr(model, "run_eagerly", False)
            first[:] = (
                specs,
                is_traced and tf.function(code, autograph=False).get_concrete_function(*specs),
            )
        return first[1](*values) if first[1] and specs == first[0] else eager(batch)

    return run


def traced(model: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """For many calls, with batches of any size. Each costs what a SavedModel's call does."""

    @cache
    def trace(*specs: Any) -> Any:
        wrapped = tf.function(lambda *xs: function(*xs), specs, autograph=False)
        wrapped.get_concrete_function()  # In a call, it would count towards a retracing warning.
        return wrapped

    return lambda *xs: trace(*(tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in xs))(*xs)


def gradients_at(
    function: Callable[..., Any], variables: list[Any], keys: list[Any]
) -> tuple[list[tuple[Any, Any, Any]], list[Any]]:
    """Differentiates the scalar `function(mark, values)`, where `values` stand for `variables`.

    It calls `mark(key, tensor)` and goes on with the result. Returns each such key with its tensor
    and that one's gradient, and then the variables' gradients. A variable with an entry in `keys`
    also marks whatever is multiplied by it. Raises if the scalar doesn't depend on one of them.
    """
    marked: list[tuple[Any, Any]] = []
    values = [tf.identity(tf.convert_to_tensor(variable.value)) for variable in variables]
    kernels = [(x, key) for x, key in zip(values, keys, strict=True) if key is not None]

    def mark(key: Any, tensor: Any) -> Any:
        marked.append((key, tensor := tf.identity(tensor)))
        tape.watch(tensor)
        return tensor

    # A product is seen only once it has run, so all that leads to it must be on the tape.
    tape = tf.GradientTape(persistent=bool(kernels), watch_accessed_variables=bool(kernels))
    with tape, noting_products(kernels) as products:
        tape.watch(values)
        total = function(mark, values)
    sources = [x for _, x in marked], [y for *_, y in products], values
    at_marks, at_results, at_values = tape.gradient(total, sources)
    if any(gradient is None for gradient in (*at_marks, *at_results, *at_values)):
        raise LookupError("The outputs have no gradient for a layer.")
    found = [(key, x, gradient) for (key, x), gradient in zip(marked, at_marks, strict=True)]
    for (key, x, y), gradient in zip(products, at_results, strict=True):
        found.append((key, x, tape.gradient(y, x, gradient, "zero")))
    dense = tf.convert_to_tensor
    return [(key, x, dense(gradient)) for key, x, gradient in found], list(map(dense, at_values))


def try_out(model: Any, inputs: Any) -> None:
    """Raises if the model doesn't run on `inputs`."""
    model(inputs, training=False)
