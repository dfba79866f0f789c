"""Watching what a layer's code does, without running it on data or changing any state."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf
from keras.src.backend.common.dtypes import ALLOWED_DTYPES
from keras.src.ops.symbolic_arguments import SymbolicArguments
from tensorflow.python.eager.polymorphic_function.polymorphic_function import Function
from tensorflow.python.framework.tensor_util import try_evaluate_constant

from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.nodes import is_stock
from keras_prunetrain.internals.threads import in_this_thread

_LIBRARIES = ("tensorflow.", "keras.", "optree.", "keras_prunetrain.internals.", "contextlib")


class WatchedGraph(tf.__internal__.FuncGraph):
    """Tells `listener` of each operation as it is made."""

    listener: Callable[[Any], None] | None = None

    def _create_op_internal(self, *args: Any, **kwargs: Any) -> Any:
        operation = super()._create_op_internal(*args, **kwargs)
        if self.listener is not None:
            self.listener(operation)
        return operation


class WatchedVariables(keras.StatelessScope):
    """Lets `read` give a tensor for a variable, and hands assignments to `write` instead."""

    def __init__(self, read: Callable[[Any], Any], write: Callable[[Any, Any], None]) -> None:
        super().__init__()
        self._read, self._write = read, write

    def get_current_value(self, variable: Any) -> Any:
        return self._read(variable)

    def add_update(self, update: tuple[Any, Any]) -> None:
        self._write(*update)


@dataclass(eq=False)
class StandIn:
    """Looks like a node of a Functional model, for a call that traced code made."""

    operation: Any
    input_tensors: list[Any]
    outputs: list[Any]
    arguments: Any = None

    @classmethod
    def of(cls, operation: Any, args: Any, kwargs: Any, outputs: list[Any]) -> "StandIn":
        arguments = SymbolicArguments(*args, **kwargs)
        return cls(operation, arguments.keras_tensors, outputs, arguments)


def symbol(tensor: Any) -> Any:
    shape = () if tensor.shape.rank is None else tuple(tensor.shape)
    dtype = tensor.dtype.name if tensor.dtype.name in ALLOWED_DTYPES else "int32"
    return keras.KerasTensor(shape, dtype)


def users_line() -> tuple[str, int] | None:
    """The innermost line on the stack that is neither a library's nor beyond our tracer."""
    frame: Any = sys._getframe(1)
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("keras_prunetrain.graph.tracing."):
            if frame.f_code.co_name == "_open":
                return None
        elif not module.startswith(_LIBRARIES):
            return frame.f_code.co_filename, frame.f_lineno
        frame = frame.f_back
    return None


def quieten(layer: Any, journal: Journal, any_shape: bool) -> None:
    """Keeps regularizers out of a trace. With `any_shape`, the layer takes other widths too."""
    journal.set(layer, activity_regularizer=None, _get_regularization_losses=list)
    if any_shape:
        journal.set(layer, _assert_input_compatibility=lambda inputs: None)


def claim_shape(variable: Any, shape: tuple[int, ...], journal: Journal) -> None:
    journal.set(variable, _shape=shape)


def run_nodes_with(
    graph: Any, call: Callable[[Any, dict[int, Any]], Any], journal: Journal
) -> None:
    """Has a Functional model run as `call(graph, values)`, which fills in `values` by `id`."""

    def run(inputs: Any, **unused: Any) -> Any:
        values = dict(zip(map(id, graph.inputs), keras.tree.flatten(inputs), strict=True))
        call(graph, values)
        outputs = [values[id(x)] for x in graph.outputs]
        return keras.tree.pack_sequence_as(graph._outputs_struct, outputs)

    journal.set(graph, _run_through_graph=run)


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
        applied(optimizer, trainable_variables or optimizer._trainable_variables)

    with ExitStack() as stack:
        stack.enter_context(in_this_thread(tf.GradientTape, "gradient", gradient))
        for kind in {*keras.Optimizer.__mro__, *subclasses(keras.Optimizer)}:
            if "apply" in vars(kind):
                stack.enter_context(in_this_thread(kind, "apply", apply))
        yield


def subclasses(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [kind, *(more for child in children for more in subclasses(child))]


def static_value(tensor: Any) -> Any | None:
    value = tf.get_static_value(tensor)
    return try_evaluate_constant(tensor) if value is None else value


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


def forget_functions(layer: Any) -> None:
    """Drops their traces, which hold the variables' old storage."""
    for name, function in _functions_of(layer).items() if _is_users(layer) else ():
        if name in vars(layer):
            vars(layer)[name] = function._clone(function.python_function)
        else:
            function._descriptor_cache.pop(layer, None)


def _is_users(layer: Any) -> bool:
    return isinstance(layer, keras.Layer) and not is_stock(type(layer))
