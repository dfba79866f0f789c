"""The one way of a batch to the step: for the callback and the driver, training and validation."""

from collections import deque
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.batches import parts
from keras_prunetrain.backends.tensorflow.batches.parts import Batch
from keras_prunetrain.backends.tensorflow.batches.reader import (
    BatchReader,
    BatchRequest,
    Cursor,
    Regrouper,
)

# The most batches that are read to learn their size, and the most bytes for any other purpose.
LOOKAHEAD = 8
LOOKAHEAD_BYTES = 2**30


class Feed:
    """Serves one call of Keras's `train_function` or `test_function` after another.

    Attributes:
        cursor: Where the reading is. A loop of several steps moves it on for itself.
        last: The latest batch that was handed out singly.
    """

    def __init__(self, strategy: Any) -> None:
        self._strategy = strategy
        self._waiting: deque[Batch] = deque()
        self._ahead: deque[Batch] = deque()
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
        read = [self._ahead.popleft() for _ in range(min(quota, len(self._ahead)))]
        self._waiting.extend(read)
        self.cursor = Cursor(quota - len(read), False, self.cursor.rest)
        self.reader = self._direct
        self.order = BatchRequest(0, flush)

    def read_ahead(self, steps: int | None, at_least: int = 0) -> tuple[Any, int, int | None]:
        """One replica's data, the batch size, and the epoch's `steps`, from its first batches.

        Shuffled data may begin with its short batch, so it reads up to the second one of the
        largest size, and `at_least` as many as memory allows. Each is served later, in its turn.
        """
        sizes: list[int] = []
        held, has_ended = 0, False
        while len(sizes) != steps:
            is_known = bool(sizes) and (self.reader.is_static or sizes.count(max(sizes)) > 1)
            is_enough = len(sizes) >= at_least or held > LOOKAHEAD_BYTES
            if is_enough and (is_known or len(sizes) >= LOOKAHEAD):
                break
            if has_ended := not self._read_one():
                break
            sizes.append(parts.batch_size_of(self._ahead[-1]))
            held += parts.bytes_of(self._ahead[-1])
        if not sizes:
            raise StopIteration
        example = self._ahead[sizes.index(max(sizes))][0].data
        self.start(self.iterator, self._quota, self._flush)
        return example, max(sizes), len(sizes) if has_ended else steps

    def preview(self, examples: int, steps: int | None) -> list[Any]:
        """The data of the epoch's first `examples`, as far as memory allows, by batch and replica.

        Call it before any batch has been taken. Each is still served in its turn.
        """
        self._ahead.extendleft(reversed(self._waiting))
        self._waiting.clear()
        batches: list[Batch] = []
        held = 0
        while examples > 0 and held <= LOOKAHEAD_BYTES and len(batches) != steps:
            if len(batches) == len(self._ahead) and not self._read_one():
                break
            batches.append(batch := self._ahead[len(batches)])
            examples, held = examples - parts.batch_size_of(batch), held + parts.bytes_of(batch)
        self.start(self.iterator, self._quota, self._flush)
        return [data for batch in batches for data, own in batch if own is None or own]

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
