"""Getting each phase's dataset from the user's function, and sharing it among workers."""

import inspect
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.batches.agreement import same_order
from keras_prunetrain.backends.tensorflow.batches.parts import share
from keras_prunetrain.backends.tensorflow.distribution import (
    local_replicas,
    worker_count,
    worker_index,
)
from keras_prunetrain.backends.tensorflow.private.autotuning import untuned


class DataSource:
    """Wraps `data(batch_size)`, which may also take `epoch` and `shard`."""

    def __init__(self, data: Callable[..., Any], strategy: Any, name: str = "data") -> None:
        if not callable(data):
            raise TypeError(
                f"`{name}` must be a function from a batch size to a batched `tf.data.Dataset`, "
                f"such as `dataset.batch`. Received: {type(data).__name__}"
            )
        self._data = data
        self._name = name
        self._strategy = strategy
        parameters = inspect.signature(data).parameters
        self.takes_epoch = "epoch" in parameters
        self._is_sharded = "shard" in parameters

    def dataset(self, batch_size: int, epoch: int, is_whole: bool = False) -> Any:
        """What this worker reads in an epoch, or what all of them do together."""
        extras: dict[str, Any] = {"epoch": epoch} if self.takes_epoch else {}
        if self._is_sharded:
            workers = 1 if is_whole else worker_count(self._strategy)
            extras["shard"] = (worker_index(self._strategy) % workers, workers)
            batch_size //= workers
        dataset = self._data(batch_size, **extras)
        if not isinstance(dataset, tf.data.Dataset):
            raise TypeError(
                f"`{self._name}` must return a batched `tf.data.Dataset`. "
                f"Received: {type(dataset).__name__}"
            )
        if dataset.cardinality() == tf.data.INFINITE_CARDINALITY:
            raise ValueError(
                f"`{self._name}` must return one epoch, but its dataset never ends. Remove "
                "`.repeat()`, or add `.take(steps)`."
            )
        return untuned(dataset)

    @staticmethod
    def length(dataset: Any) -> int | None:
        return count if (count := int(dataset.cardinality())) >= 0 else None

    def require_same_order(self, batch_size: int, epoch: int) -> None:
        """Raises if the workers would repeat some examples and miss others. All must call it."""
        strategy = self._strategy
        if worker_count(strategy) == 1:
            return
        if not same_order(self.dataset(batch_size, epoch), strategy, self._is_sharded):
            raise ValueError(
                f"`{self._name}` gives each worker the examples in another order, so their parts "
                "would repeat some and miss others. Give every shuffle, and `list_files`, the "
                "same `seed` on all workers, or take a `shard` parameter and shuffle the shard."
            )

    def distribute(self, dataset: Any) -> Any:
        """On several workers, gives every replica an even `Part` of each batch."""
        strategy = self._strategy
        if worker_count(strategy) == 1:
            return dataset
        local = local_replicas(strategy)
        first = 0 if self._is_sharded else worker_index(strategy) * local
        count = local if self._is_sharded else strategy.num_replicas_in_sync

        def parts(*batch: Any) -> Any:
            whole = batch if isinstance(dataset.element_spec, tuple) else batch[0]
            indices = tf.data.Dataset.range(first, first + local)
            return indices.map(lambda index: tuple(share(whole, index, count)))

        return strategy.distribute_datasets_from_function(lambda _: dataset.flat_map(parts))
