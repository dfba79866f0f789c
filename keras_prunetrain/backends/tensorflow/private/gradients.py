"""`tf.custom_gradient` without its leak.

TensorFlow files each use in a global registry, whose entry keeps the whole traced graph alive.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import tensorflow as tf
from tensorflow.python.framework.ops import _gradient_registry
from tensorflow.python.util import _pywrap_util_port

from keras_prunetrain.internals.threads import in_this_thread

_register = tf.RegisterGradient.__call__


def with_custom_gradient(function: Callable[..., Any], *tensors: Any) -> Any:
    """Calls `function`, which returns one tensor and its gradient function."""
    return tf.custom_gradient(function)(*map(tf.convert_to_tensor, tensors))


@contextmanager
def releasing_custom_gradients() -> Iterator[None]:
    """Forgets the custom gradients that the block adds to the present graph. It must use them too.

    Not only ours are among them: every optimizer's sum over the replicas makes one. Those of a
    `tf.function` that the block calls stay, as others may call that later.
    """
    names: list[str] = []
    own = tf.compat.v1.get_default_graph()

    def register(registration: Any, function: Any) -> Any:
        graph = tf.compat.v1.get_default_graph()
        while graph is not own and getattr(graph, "is_control_flow_graph", False):
            graph = graph.outer_graph
        if graph is own and registration._op_type.startswith("CustomGradient-"):
            names.append(registration._op_type)
        return _register(registration, function)

    try:
        with in_this_thread(tf.RegisterGradient, "__call__", register):
            yield
    finally:
        for name in names:
            _gradient_registry._registry.pop(name, None)


def uses_onednn() -> bool:
    """Whether oneDNN's CPU kernels are on. TensorFlow decides that once, when it is imported."""
    return bool(_pywrap_util_port.IsMklEnabled())
