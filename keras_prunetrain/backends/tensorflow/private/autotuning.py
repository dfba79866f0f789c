"""Keeping tf.data's autotuner from holding a run up.

The autotuner's thread can miss the signal that its iterator is gone. Whoever frees the iterator
then waits for the thread's next round, up to a minute, and all other workers wait with it.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import tensorflow as tf
from tensorflow.python.data.ops import multi_device_iterator_ops
from tensorflow.python.data.ops.iterator_ops import OwnedIterator
from tensorflow.python.data.util import structure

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
    if restarts := list(_restarts(iterator)):
        (thread := threading.Thread(target=lambda: [restart() for restart in restarts])).start()
        thread.join(PATIENCE_SECONDS)


def _restarts(iterator: Any) -> Iterator[Callable[[], Any]]:
    """For each pipeline in `iterator`, what starts an empty one in its place."""
    if isinstance(iterator, tf.distribute.DistributedIterator):
        for worker in iterator._iterators:
            yield from _restarts(worker._iterator)
    elif isinstance(iterator, multi_device_iterator_ops.OwnedMultiDeviceIterator):
        for replica in iterator._device_iterators:
            yield from _restarts(replica)
        shared = partial(tf.raw_ops.MultiDeviceIteratorInit, max_buffer_size=1)
        resource = iterator._multi_device_iterator_resource
        yield partial(_restart, shared, "multi_device_iterator", resource, iterator.element_spec)
    elif isinstance(iterator, OwnedIterator):
        resource = iterator._iterator_resource
        yield partial(
            _restart, tf.raw_ops.MakeIterator, "iterator", resource, iterator.element_spec
        )


def _restart(operation: Any, argument: str, resource: Any, spec: Any) -> None:
    if "CPU" not in resource.device:  # Other devices have no kernel for the empty dataset.
        return
    with tf.device(resource.device):
        nothing = tf.raw_ops.AssertCardinalityDataset(
            input_dataset=tf.data.experimental.to_variant(tf.data.Dataset.range(0)),
            cardinality=0,
            output_types=structure.get_flat_tensor_types(spec),
            output_shapes=structure.get_flat_tensor_shapes(spec),
        )
        operation(dataset=nothing, **{argument: resource})
