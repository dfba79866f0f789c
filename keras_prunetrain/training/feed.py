"""Taking batches from Keras's iterator, and regrouping them to another size."""

from typing import Any

import tensorflow as tf

from keras_prunetrain.distribution import local_replicas, worker_count

# One part for each local replica; a part is what `train_step` takes.
Batch = list[Any]


def example_count(part: Any) -> Any:
    first = next(x for x in tf.nest.flatten(part) if x is not None)
    return tf.shape(first)[0] if first.shape[0] is None else first.shape[0]


def batch_size_of(batch: Batch) -> int:
    return sum(int(example_count(part)) for part in batch)


def local_parts(data: Any, strategy: Any) -> Batch:
    """What the iterator gave, by replica."""
    many = strategy.num_replicas_in_sync > 1
    # Keras passes a missing input as an empty optional.
    return [
        tf.nest.map_structure(lambda x: None if isinstance(x, tf.experimental.Optional) else x, p)
        for p in (strategy.experimental_local_results(data) if many else [data])
    ]


def next_batch(iterator: Any, strategy: Any) -> Batch:
    """The next batch, shared evenly. Raises `StopIteration` at the end of the epoch."""
    batch = local_parts(next(iterator), strategy)
    # `tf.distribute` leaves replicas empty at an epoch's last batch, and batch norm then gives NaN.
    if len({int(example_count(part)) for part in batch}) > 1 and worker_count(strategy) == 1:
        return _spread(_join(batch), len(batch))
    return batch


def share(part: Any, index: Any, count: int) -> Any:
    """One of `count` even shares of `part`. With too few examples, some serve twice."""
    size = tf.cast(example_count(part), "int64")
    start = size * index // count
    return _rows(part, start, tf.maximum(size * (index + 1) // count, start + 1))


class Regrouper:
    """Collects incoming batches and hands their examples on, in order, in batches of any size."""

    def __init__(self, strategy: Any) -> None:
        self._replicas = local_replicas(strategy)
        self._parts: list[Any] = []

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, batch: Batch) -> None:
        self._parts += batch

    def put_back(self, batch: Batch) -> None:
        self._parts[:0] = batch

    def take(self, size: int, flush: bool = False) -> Batch | None:
        """The next `size` examples. Fewer come only on `flush`, or when shapes forbid joining."""
        if not self._parts:
            return None
        layout = _layout(self._parts[0])
        joinable = next(
            (
                i
                for i, part in enumerate(self._parts)
                if i and (not layout or _layout(part) != layout)
            ),
            len(self._parts),
        )
        available = batch_size_of(self._parts[:joinable])
        if available < size and not flush and joinable == len(self._parts):
            return None
        whole = _join(self._parts[:joinable])
        del self._parts[:joinable]
        if available > size and layout:
            self._parts.insert(0, _rows(whole, size, available))
            whole = _rows(whole, 0, size)
        return _spread(whole, self._replicas)


def is_regroupable(batch: Batch) -> bool:
    return _layout(batch[0]) is not None


def _layout(part: Any) -> list[Any] | None:
    """The shapes of one example; `None` unless all is dense and has a row for each example."""
    size = example_count(part)
    values = [x for x in tf.nest.flatten(part) if x is not None]
    if all(isinstance(x, tf.Tensor) and x.shape.rank and x.shape[0] == size for x in values):
        return [x.shape[1:] for x in values]
    return None


def _join(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    return tf.nest.map_structure(lambda *xs: None if xs[0] is None else tf.concat(xs, 0), *parts)


def _rows(part: Any, start: Any, stop: Any) -> Any:
    return tf.nest.map_structure(lambda x: None if x is None else x[start:stop], part)


def _spread(part: Any, replicas: int) -> Batch:
    return [part] if replicas == 1 else [share(part, i, replicas) for i in range(replicas)]
