"""The one way of a batch to the step: for the callback and the driver, training and validation."""

from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.lookahead import Lookahead
from keras_prunetrain.backends.tensorflow.batches import parts
from keras_prunetrain.backends.tensorflow.batches.parts import Batch
from keras_prunetrain.backends.tensorflow.batches.reader import (
    BatchReader,
    BatchRequest,
    Cursor,
    Regrouper,
)


class Feed(Lookahead):
    """Serves one call of Keras's `train_function` or `test_function` after another.

    Attributes:
        cursor: Where the reading is. A loop of several steps moves it on for itself.
        last: The latest batch that was handed out singly.
    """

    def __init__(self, strategy: Any) -> None:
        super().__init__()
        self._strategy = strategy
        self._spec: Any = None
        self._regrouper: Regrouper | None = None
        self.cursor = Cursor(0, False)
        self.last: Batch | None = None

    def start(self, iterator: Any, quota: int, flush: bool = False) -> None:
        """Begins a call that may take `quota` batches. With `flush`, it is the epoch's last."""
        if self._spec is not iterator.element_spec and self._spec != iterator.element_spec:
            self._direct, self._regrouper = BatchReader(self._strategy, iterator.element_spec), None
        self._spec = iterator.element_spec
        self.iterator, self._quota, self._flush = iterator, quota, flush
        self._begin()

    def _begin(self) -> None:
        self.cursor = Cursor(self._quota - self._release(self._quota), False, self.cursor.rest)
        self.reader = self._direct
        self.order = BatchRequest(0, self._flush)

    def _parts_of(self, batch: Batch) -> list[Any]:
        return [data for data, is_own in batch if is_own is None or is_own]

    def _measure(self, batch: Batch) -> tuple[int, int]:
        return parts.batch_size_of(batch), parts.bytes_of(batch)

    @property
    def _is_static(self) -> bool:
        return self.reader.is_static

    @property
    def has_ended(self) -> bool:
        """Whether this call found the iterator at its end."""
        return bool(self.cursor.ended)

    def _read_one(self) -> bool:
        item, _ = self.reader.pull(self.iterator, Cursor(1, False), self.order, True)
        if has_value := bool(item.has_value()):
            self._ahead.append(self.reader.unpack(item))
        return has_value

    def regroup(self, size: int, needed: bool) -> None:
        """Makes the next batches `size` large, if that is `needed` or examples are left over."""
        rest = self.cursor.rest
        self.order = BatchRequest(size, self._flush)
        if not (needed or self.has_rest):
            self.reader, self.cursor = self._direct, self.cursor._replace(rest=())
            return
        if self._regrouper is None:
            sample = (self.last or self.peek() or [parts.Part(None)])[0].data
            self._regrouper = Regrouper(self._strategy, self._spec, sample)
        self.reader = self._regrouper
        self.cursor = self.cursor._replace(rest=rest or self._regrouper.no_rest())

    @property
    def taken(self) -> int:
        """The batches that this call has taken from the iterator."""
        return self._quota - int(self.cursor.quota) - bool(self.cursor.ended)

    @property
    def last_size(self) -> int:
        return parts.batch_size_of(self.last or [])

    @property
    def last_data(self) -> Any:
        """One replica's data from the latest batch, if there was one."""
        return self.last[0].data if self.last else None

    @property
    def is_regroupable(self) -> bool:
        return self.last is not None and parts.is_regroupable(self.last_data)

    @property
    def has_rest(self) -> bool:
        """Whether examples have been read that are in no batch yet."""
        return bool(self.cursor.rest and self.cursor.rest[0].shape[0])

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def is_spent(self) -> bool:
        """Whether this call certainly has no more batches."""
        cursor = self.cursor
        return not (self._waiting or cursor.rest) and bool(cursor.ended or not cursor.quota)

    def next(self) -> Batch | None:
        if self._waiting:
            self.last = self._waiting.popleft()
            return self.last
        if self.is_spent:
            return None
        item, self.cursor = self.reader.pull(self.iterator, self.cursor, self.order, True)
        if not item.has_value():
            return None
        self.last = self.reader.unpack(item)
        return self.last

    def peek(self) -> Batch | None:
        if (batch := self.next()) is not None:
            self._waiting.appendleft(batch)
        return batch

    def put_back(self, batch: Batch, size: int) -> None:
        """Serves the examples of `batch` again, `size` at a time."""
        data = parts.gathered(batch)
        starts = range(0, parts.batch_size_of(batch), size)
        pieces = [parts.rows(data, start, start + size) for start in starts]
        self._waiting.extendleft(parts.spread(piece, self._strategy) for piece in pieces[::-1])

    def arguments(self) -> tuple[Cursor, BatchRequest]:
        """The cursor and the order, as tensors for a traced loop."""
        return tf.nest.map_structure(tf.convert_to_tensor, (self.cursor, self.order))
