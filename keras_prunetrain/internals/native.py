"""The backend's own types, which turn up among the attributes of Keras's objects."""

from typing import Any

import keras

TENSORS: tuple[Any, ...]
SHAPES: tuple[Any, ...] = ()
TABLES: tuple[Any, ...] = ()
FILE_ERRORS: tuple[Any, ...] = ()
# What TensorFlow notes on an object for its checkpoints. They are listed in full, as other
# attributes begin in the same way, such as keras-hub's `_self_attention_layer`.
TRACKING = frozenset(
    {
        "_self_name_based_restores",
        "_self_saveable_object_factories",
        "_self_setattr_tracking",
        "_self_tracked_trackables",
        "_self_unconditional_checkpoint_dependencies",
        "_self_unconditional_deferred_dependencies",
        "_self_unconditional_dependency_names",
        "_self_update_uid",
    }
)

if keras.backend.backend() == "tensorflow":
    import tensorflow as tf

    TENSORS, SHAPES, TABLES = (tf.Tensor,), (tf.TensorShape,), (tf.lookup.StaticHashTable,)
    FILE_ERRORS = (tf.errors.OpError,)
else:
    import jax

    TENSORS = (jax.Array,)
