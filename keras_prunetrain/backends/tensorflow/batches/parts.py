"""Batches, and their parts for the replicas. All of this works eagerly and in a trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.distribution import local_replicas, worker_count


class Part(NamedTuple):
    """What one replica gets.

    Attributes:
        data: What `train_step` takes. It is never empty: batch norm would give NaN.
        is_own: False where there were too few examples, and `data` is another replica's.
            `None` if there is only one replica.
    """

    data: Any
    is_own: Any = None


# One part for each local replica.
Batch = list[Part]


def when(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`tf.cond` that also takes a condition which is known already."""
    if tf.is_symbolic_tensor(condition):
        return tf.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def tensors(data: Any) -> list[Any]:
    return [x for x in tf.nest.flatten(data) if x is not None]


def example_count(data: Any) -> Any:
    first = tensors(data)[0]
    return tf.shape(first)[0] if not first.shape.rank or first.shape[0] is None else first.shape[0]


def batch_size_of(batch: Batch) -> int:
    return sum(int(example_count(data)) for data, is_own in batch if is_own is None or is_own)


def bytes_of(batch: Batch) -> int:
    arrays = tf.nest.flatten(tensors(batch), expand_composites=True)
    return sum(x.shape.num_elements() * x.dtype.size for x in arrays)


def local_data(item: Any, strategy: Any) -> list[Any]:
    """What the iterator gave, by replica."""
    many = strategy.num_replicas_in_sync > 1
    # Keras passes a missing input as an empty optional.
    return [
        tf.nest.map_structure(lambda x: None if isinstance(x, tf.experimental.Optional) else x, p)
        for p in (strategy.experimental_local_results(item) if many else [item])
    ]


def as_batch(item: Any, strategy: Any) -> Batch:
    """What the iterator gave, shared evenly. `tf.distribute` leaves replicas empty at the end."""
    pieces = local_data(item, strategy)
    if worker_count(strategy) > 1:
        return [Part(*piece) for piece in pieces]  # `DataSource` has shared it.
    if len(pieces) == 1:
        return [Part(pieces[0])]
    as_given = [Part(piece, tf.constant(True)) for piece in pieces]
    if any(isinstance(x, tf.SparseTensor) for x in tensors(pieces[0])):
        return as_given
    counts = list(map(example_count, pieces))
    # They fill in order, so the last is the smallest.
    return when(counts[0] == counts[-1], lambda: as_given, lambda: spread(join(pieces), strategy))


def share(data: Any, index: Any, count: int) -> Part:
    """One of `count` even shares. With too few examples, some serve twice."""
    size = tf.cast(example_count(data), "int64")
    start, stop = size * index // count, size * (index + 1) // count
    return Part(rows(data, start, tf.maximum(stop, start + 1)), stop > start)


def spread(data: Any, strategy: Any) -> Batch:
    replicas = local_replicas(strategy)
    return [Part(data)] if replicas == 1 else [share(data, i, replicas) for i in range(replicas)]


def gathered(batch: Batch) -> Any:
    """The inverse of `spread`, for a batch that isn't symbolic."""
    return join([data for data, is_own in batch if is_own is None or is_own])


def is_regroupable(data: Any) -> bool:
    """Whether all is dense, and has a row for each example."""
    size = example_count(data)
    return all(
        isinstance(x, tf.Tensor) and x.shape.rank and x.shape[0] == size for x in tensors(data)
    )


def join(pieces: list[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    return tf.nest.map_structure(lambda *xs: None if xs[0] is None else tf.concat(xs, 0), *pieces)


def rows(data: Any, start: Any, stop: Any) -> Any:
    return tf.nest.map_structure(lambda x: None if x is None else x[start:stop], data)
