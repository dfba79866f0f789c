"""Watching a TensorFlow graph being built."""

import sys
from collections.abc import Callable
from typing import Any

import tensorflow as tf
from tensorflow.python.framework.tensor_util import try_evaluate_constant

_LIBRARIES = (
    "tensorflow.",
    "keras.",
    "optree.",
    "keras_prunetrain.internals.",
    __package__,
    "contextlib",
)


class WatchedGraph(tf.__internal__.FuncGraph):
    """Tells `listener` of each operation as it is made."""

    listener: Callable[[Any], None] | None = None

    def _create_op_internal(self, *args: Any, **kwargs: Any) -> Any:
        operation = super()._create_op_internal(*args, **kwargs)
        if self.listener is not None:
            self.listener(operation)
        return operation


def users_line() -> tuple[str, int] | None:
    """The innermost line on the stack that is neither a library's nor beyond our tracer."""
    frame: Any = sys._getframe(1)
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("keras_prunetrain.backends.tensorflow.tracing."):
            if frame.f_code.co_name == "_open":
                return None
        elif not module.startswith(_LIBRARIES):
            return frame.f_code.co_filename, frame.f_lineno
        frame = frame.f_back
    return None


def static_value(tensor: Any) -> Any | None:
    value = tf.get_static_value(tensor)
    return try_evaluate_constant(tensor) if value is None else value
