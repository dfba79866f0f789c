"""The backend's own types, which turn up among the attributes of Keras's objects."""

from typing import Any

import keras

TENSORS: tuple[Any, ...]
SHAPES: tuple[Any, ...] = ()
TABLES: tuple[Any, ...] = ()
FILE_ERRORS: tuple[Any, ...] = ()

if keras.backend.backend() == "tensorflow":
    import tensorflow as tf

    TENSORS, SHAPES, TABLES = (tf.Tensor,), (tf.TensorShape,), (tf.lookup.StaticHashTable,)
    FILE_ERRORS = (tf.errors.OpError,)
else:
    import jax

    TENSORS = (jax.Array,)
