"""Stepping in when a layer's own code takes a mean, a sum, a maximum or a minimum."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import tensorflow as tf
from tensorflow.python.ops import gen_math_ops

from keras_prunetrain.internals.threads import in_this_thread

# Every reduction of `tf` and `keras.ops` ends in one of these.
_FUNCTIONS = {"mean": "mean", "sum": "_sum", "max": "_max", "min": "_min"}
STOCK = {kind: getattr(gen_math_ops, name) for kind, name in _FUNCTIONS.items()}


@contextmanager
def reductions_of(owner: Any, operand: Callable[..., Any]) -> Iterator[None]:
    """Each that `owner` makes, not a layer in it, reduces `operand(kind, x, axes)`."""

    def reduce(kind: str, input: Any, axis: Any, keep_dims: bool = False, name: Any = None) -> Any:
        if _running() is owner:
            input, known = tf.convert_to_tensor(input), tf.get_static_value(axis)
            if known is not None and input.shape.rank and input.dtype.is_floating:
                input = operand(kind, input, known)
        return STOCK[kind](input, axis, keep_dims, name)

    with ExitStack() as stack:
        for kind, name in _FUNCTIONS.items():
            stack.enter_context(in_this_thread(gen_math_ops, name, partial(reduce, kind)))
        yield


def _running() -> Any:
    frame: Any = sys._getframe(1)
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "__call__" else None
        if isinstance(caller, keras.Operation):
            return caller
        frame = frame.f_back
    return None
