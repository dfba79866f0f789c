"""Keeping the user's `tf.function`s, tapes and optimizers from acting while we trace their code."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import keras
import tensorflow as tf
from tensorflow.python.eager.polymorphic_function.polymorphic_function import Function

from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.nodes import is_stock
from keras_prunetrain.internals.optimizers import targets
from keras_prunetrain.internals.threads import in_this_thread
from keras_prunetrain.internals.tracing import subclasses


def functions_inlined() -> AbstractContextManager[None]:
    """Makes a `tf.function` in the user's code run as plain Python."""
    return in_this_thread(
        Function, "__call__", lambda f, *xs, **named: f.python_function(*xs, **named)
    )


@contextmanager
def without_training(applied: Callable[[Any, Any], None]) -> Iterator[None]:
    """Gradients are zeros, and each optimizer only tells `applied` of itself and its variables."""

    def zeros(source: Any) -> Any:
        return tf.zeros(source.shape, source.dtype) if hasattr(source, "assign") else source * 0

    def gradient(tape: Any, target: Any, sources: Any, *args: Any, **kwargs: Any) -> Any:
        return keras.tree.map_structure(zeros, sources)

    def apply(optimizer: Any, grads: Any, trainable_variables: Any = None) -> None:
        applied(optimizer, trainable_variables or targets(optimizer))

    with ExitStack() as stack:
        stack.enter_context(in_this_thread(tf.GradientTape, "gradient", gradient))
        for kind in {*keras.Optimizer.__mro__, *subclasses(keras.Optimizer)}:
            if "apply" in vars(kind):
                stack.enter_context(in_this_thread(kind, "apply", apply))
        yield


def _functions_of(layer: Any) -> dict[str, Any]:
    """A layer's own `tf.function`s by name, as its class or it has them."""
    members = {name: x for kind in type(layer).__mro__[::-1] for name, x in vars(kind).items()}
    members |= {name: x for name, x in vars(layer).items() if not name.endswith("_function")}
    kind = tf.types.experimental.PolymorphicFunction
    return {name: member for name, member in members.items() if isinstance(member, kind)}


@contextmanager
def methods_inlined(layers: list[Any]) -> Iterator[None]:
    """Makes those functions plain Python, so that what we patch doesn't stay in their traces."""
    journal = Journal()
    for layer in layers:
        for name, function in _functions_of(layer).items() if _is_users(layer) else ():
            plain = function.python_function
            journal.set(layer, **{name: plain if name in vars(layer) else plain.__get__(layer)})
    try:
        yield
    finally:
        journal.undo()


def _is_users(layer: Any) -> bool:
    return isinstance(layer, keras.Layer) and not is_stock(type(layer))
