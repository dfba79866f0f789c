"""Keeping a traced loop's place, so that a step which runs out of memory can be taken again."""

from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.distribute import plain_variable


class Bookmark:
    """Holds the tensors that the running step began with. An error doesn't reach variables."""

    def __init__(self) -> None:
        self._is_open = plain_variable(False)
        self._structure: Any = None
        self._variables: list[Any] = []

    def open(self, values: Any) -> list[Any]:
        """In the trace, before the step. Returns the operations that it must wait for."""
        tensors = [x for x in tf.nest.flatten(values) if x is not None]
        self._structure = tf.nest.map_structure(lambda x: None if x is None else 0, values)
        with tf.init_scope():
            self._variables = self._variables or [
                plain_variable(tf.zeros((), x.dtype)) for x in tensors
            ]
        pairs = zip(self._variables, tensors, strict=True)
        with tf.control_dependencies([v.assign(x, read_value=False) for v, x in pairs]):
            return [self._is_open.assign(True, read_value=False)]

    def close(self) -> list[Any]:
        """In the trace, after the step."""
        return [self._is_open.assign(False, read_value=False)]

    def take(self) -> Any | None:
        """After an error: what `open` was given, if it was the step that failed."""
        if not self._is_open:
            return None
        self._is_open.assign(False)
        values = iter(self._variables)
        return tf.nest.map_structure(
            lambda x: None if x is None else next(values).read_value(), self._structure
        )
