"""Keeping tf.data's autotuner away from the iterators that the driver drops.

The autotuner's thread can miss the signal that its iterator is gone. Whoever frees the iterator
then waits for the thread's next round, up to a minute, and all other workers wait with it.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import tensorflow as tf
from tensorflow.python.data.ops import multi_device_iterator_ops

from keras_prunetrain.internals.threads import in_this_thread


def untuned(dataset: Any) -> Any:
    """`dataset` without the autotuner, unless its options ask for it. Other data stays as it is."""
    if not isinstance(dataset, tf.data.Dataset) or dataset.options().autotune.enabled is not None:
        return dataset
    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)


def untuned_replicas() -> AbstractContextManager[None]:
    """Each replica reads through a dataset of its own, which inherits no options."""
    make = getattr(multi_device_iterator_ops, "_create_device_dataset", None)
    if make is None:
        return nullcontext()
    return in_this_thread(
        multi_device_iterator_ops, "_create_device_dataset", lambda *xs: untuned(make(*xs))
    )
