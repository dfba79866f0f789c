"""Keeping tf.data's autotuner from holding a run up.

The autotuner's thread can miss the signal that its iterator is gone. Whoever frees the iterator
then waits for the thread's next round, up to a minute, and all other workers wait with it.
"""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import tensorflow as tf
from tensorflow.python.data.ops import multi_device_iterator_ops
from tensorflow.python.data.ops.iterator_ops import OwnedIterator

from keras_prunetrain.internals.threads import in_this_thread

# A pipeline that ends as it should has done so by then.
PATIENCE_SECONDS = 0.05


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


def release_aside(iterator: Any) -> None:
    """Ends the pipeline of an iterator that Keras is done with, in a thread that may wait for it.

    Freeing it would wait with Python's lock held. An operation that restarts it holds no lock.
    """
    if not isinstance(iterator, OwnedIterator):
        return
    with tf.device(iterator._iterator_resource.device):
        nothing = tf.raw_ops.AssertCardinalityDataset(
            input_dataset=tf.data.experimental.to_variant(tf.data.Dataset.range(0)),
            cardinality=0,
            output_types=iterator._flat_output_types,
            output_shapes=iterator._flat_output_shapes,
        )

    def restart() -> None:
        with tf.device(iterator._iterator_resource.device):
            tf.raw_ops.MakeIterator(dataset=nothing, iterator=iterator._iterator_resource)

    (thread := threading.Thread(target=restart)).start()
    thread.join(PATIENCE_SECONDS)
