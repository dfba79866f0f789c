"""`tf.custom_gradient` without its leak.

TensorFlow files each use in a global registry, whose entry keeps the whole traced graph alive.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import tensorflow as tf
from tensorflow.python.framework.ops import _gradient_registry
from tensorflow.python.util import _pywrap_util_port

# The registry's names for those that this thread has made in its open block.
_names: ContextVar[list[str] | None] = ContextVar("names", default=None)


def with_custom_gradient(function: Callable[..., Any], *tensors: Any) -> Any:
    """Calls `function`, which returns one tensor and its gradient function."""
    result = tf.custom_gradient(function)(*map(tf.convert_to_tensor, tensors))
    if (names := _names.get()) is not None and not tf.executing_eagerly():
        names.append(result.op.get_attr("_gradient_op_type").decode())
    return result


@contextmanager
def releasing_custom_gradients() -> Iterator[None]:
    """Forgets our custom gradients once the block, which must also have used them, is over."""
    names: list[str] = []
    token = _names.set(names)
    try:
        yield
    finally:
        _names.reset(token)
        for name in names:
            _gradient_registry._registry.pop(name, None)


def uses_onednn() -> bool:
    """Whether oneDNN's CPU kernels are on. TensorFlow decides that once, when it is imported."""
    return bool(_pywrap_util_port.IsMklEnabled())
