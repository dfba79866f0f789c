"""Taking the next batch from Keras's iterator: as it comes, or regrouped to another size.

The same code serves a single step, and is traced inside a loop of several.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.batches import parts
from keras_prunetrain.backends.tensorflow.batches.parts import Batch, when
from keras_prunetrain.backends.tensorflow.private.distribute import replica_spec


class Cursor(NamedTuple):
    """Where the reading is.

    Attributes:
        quota: How many more batches may be taken from the iterator in this call.
        ended: Whether the iterator has run out.
        rest: The tensors of examples that were read but are in no batch yet.
    """

    quota: Any
    ended: Any
    rest: tuple[Any, ...] = ()


class BatchRequest(NamedTuple):
    """The batch size that is wanted, and whether a smaller last one will do."""

    size: Any
    flush: Any


class BatchReader:
    """Hands on the iterator's batches as they are.

    Attributes:
        is_static: Whether all batches are known to have one size.
        rest_shapes: What the shapes in `Cursor.rest` have in common.
    """

    def __init__(self, strategy: Any, spec: Any) -> None:
        self._strategy, self._spec = strategy, spec
        first = next(s for s in parts.tensors(replica_spec(spec)) if hasattr(s, "shape"))
        self.is_static = bool(first.shape.rank) and first.shape[0] is not None
        self.rest_shapes: tuple[Any, ...] = ()

    def pull(
        self, iterator: Any, cursor: Cursor, order: BatchRequest, wanted: Any
    ) -> tuple[Any, Cursor]:
        """An optional item for `unpack`; it is empty unless one is `wanted` and to be had."""

        def take() -> tuple[Any, Cursor]:
            item = iterator.get_next_as_optional()
            return item, Cursor(cursor.quota - 1, ~item.has_value(), cursor.rest)

        return when(wanted & (cursor.quota > 0), take, lambda: (self._nothing(), cursor))

    def unpack(self, item: Any) -> Batch:
        return parts.as_batch(item.get_value(), self._strategy)

    def _nothing(self) -> Any:
        return tf.experimental.Optional.empty(self._spec)


class Regrouper(BatchReader):
    """Hands on the examples in order, in batches of any size.

    A smaller one comes only at the end, or where the examples' shape changes.

    Args:
        strategy: The model's strategy.
        spec: The iterator's element spec.
        sample: One replica's data, for the ranks that `spec` leaves open.
    """

    def __init__(self, strategy: Any, spec: Any, sample: Any) -> None:
        self._strategy, self.is_static = strategy, False
        self._template = tf.nest.map_structure(lambda x: None if x is None else 0, sample)
        pairs = zip(tf.nest.flatten(replica_spec(spec)), tf.nest.flatten(sample), strict=True)
        self._spec = tuple(
            tf.TensorSpec(
                [None, *(s.shape[1:] if s.shape.rank else [None] * (x.ndim - 1))], x.dtype
            )
            for s, x in pairs
            if x is not None
        )
        self.rest_shapes = tuple(spec.shape for spec in self._spec)
        self._traced: Any = None

    def no_rest(self) -> tuple[Any, ...]:
        return self._loose([tf.zeros([n or 0 for n in s.shape], s.dtype) for s in self._spec])

    def pull(
        self, iterator: Any, cursor: Cursor, order: BatchRequest, wanted: Any
    ) -> tuple[Any, Cursor]:
        if not tf.executing_eagerly():
            return self._pull(iterator, cursor, order, wanted)
        # Operation by operation, this would take as long as a small model's step.
        cursor, *others = tf.nest.map_structure(tf.convert_to_tensor, (cursor, order, wanted))
        if self._traced is None:
            self._traced = tf.function(self._pull, autograph=False)
            self._traced.get_concrete_function(iterator, cursor._replace(rest=self._spec), *others)
        return self._traced(iterator, cursor, *others)

    def _pull(
        self, iterator: Any, cursor: Cursor, order: BatchRequest, wanted: Any
    ) -> tuple[Any, Cursor]:
        def is_short(cursor: Cursor, blocked: Any) -> Any:
            can_read = (cursor.quota > 0) & ~cursor.ended & (_length(blocked) == 0)
            return wanted & can_read & (_length(cursor.rest) < order.size)

        def read(cursor: Cursor, blocked: Any) -> tuple[Cursor, Any]:
            item = iterator.get_next_as_optional()
            held, blocked = when(
                item.has_value(),
                lambda: self._append(cursor.rest, item.get_value()),
                lambda: (cursor.rest, blocked),
            )
            return Cursor(cursor.quota - 1, ~item.has_value(), held), blocked

        scalar, shapes = tf.TensorShape([]), self.rest_shapes
        cursor = Cursor(tf.cast(cursor.quota, "int32"), tf.cast(cursor.ended, "bool"), cursor.rest)
        cursor, blocked = tf.while_loop(
            is_short, read, (cursor, self.no_rest()), (Cursor(scalar, scalar, shapes), shapes)
        )
        held, is_blocked = cursor.rest, _length(blocked) > 0
        is_last = cursor.ended | ((cursor.quota == 0) & order.flush)
        is_ready = (_length(held) >= order.size) | is_blocked | (is_last & (_length(held) > 0))

        def hand_on() -> tuple[Any, Cursor]:
            rest = when(is_blocked, lambda: blocked, lambda: parts.rows(held, order.size, None))
            batch = self._loose(parts.rows(held, 0, order.size))
            item = tf.experimental.Optional.from_value(batch)
            return item, cursor._replace(rest=self._loose(rest))

        return when(is_ready & wanted, hand_on, lambda: (self._nothing(), cursor))

    def unpack(self, item: Any) -> Batch:
        values = iter(self._loose(item.get_value()))
        data = tf.nest.map_structure(lambda x: x if x is None else next(values), self._template)
        return parts.spread(data, self._strategy)

    def _append(self, held: Any, item: Any) -> tuple[Any, Any]:
        """`held` with the item's examples and no more; or `held`, and those that don't fit."""
        new = self._loose(parts.tensors(parts.join(parts.local_data(item, self._strategy))))
        same = [tf.shape(a)[1:] == tf.shape(b)[1:] for a, b in zip(held, new, strict=True)]
        return when(
            _length(held) == 0,
            lambda: (new, self.no_rest()),
            lambda: when(
                tf.reduce_all(tf.concat(same, 0)),
                lambda: (self._loose(parts.join([held, new])), self.no_rest()),
                lambda: (held, new),
            ),
        )

    def _loose(self, values: Any) -> tuple[Any, ...]:
        """In a trace, gives `values` the static shapes that all batches share."""
        if tf.executing_eagerly():
            return tuple(values)
        pairs = zip(values, self._spec, strict=True)
        return tuple(tf.raw_ops.PlaceholderWithDefault(input=x, shape=s.shape) for x, s in pairs)


def _length(values: Any) -> Any:
    return tf.shape(values[0])[0]
