"""`tf.custom_gradient` without its leak.

TensorFlow files each use in a global registry, whose entry keeps the whole traced graph alive.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import tensorflow as tf
from tensorflow.python.framework.ops import _gradient_registry
from tensorflow.python.util import _pywrap_util_port

_open_blocks: list[list[str]] = []


def with_custom_gradient(function: Callable[..., Any], *tensors: Any) -> Any:
    """Calls `function`, which returns one tensor and its gradient function."""
    result = tf.custom_gradient(function)(*tensors)
    if _open_blocks and not tf.executing_eagerly():
        _open_blocks[-1].append(result.op.get_attr("_gradient_op_type").decode())
    return result


@contextmanager
def releasing_custom_gradients() -> Iterator[None]:
    """Forgets our custom gradients once the block, which must also have used them, is over."""
    _open_blocks.append([])
    try:
        yield
    finally:
        for name in _open_blocks.pop():
            _gradient_registry._registry.pop(name, None)


def uses_onednn() -> bool:
    """Whether oneDNN's CPU kernels are on. TensorFlow decides that once, when it is imported."""
    return bool(_pywrap_util_port.IsMklEnabled())
