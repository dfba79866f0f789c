"""The way of a batch from Keras's iterator to the step: as it comes, or regrouped."""

from collections import deque
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import keras

from keras_prunetrain.backends.lookahead import Lookahead
from keras_prunetrain.internals.jax_loop import batches_in


def example_count(data: Any) -> int:
    return jax.tree.leaves(data)[0].shape[0]


def form_of(data: Any, start: int = 0) -> Any:
    """Its structure and types, and its shapes from the axis `start` on."""
    arrays, structure = jax.tree.flatten(data)
    return structure, tuple((x.shape[start:], jax.typeof(x).dtype) for x in arrays)


@partial(jax.jit, static_argnums=2)
def _rows(batches: list[Any], start: Any, size: int) -> Any:
    """One dispatch, and one compilation wherever the rows start."""
    joined = jax.tree.map(lambda *xs: jnp.concatenate(xs), *batches)
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), joined)


@jax.jit
def _unstacked(data: Any) -> list[Any]:
    return [jax.tree.map(lambda x, i=i: x[i], data) for i in range(example_count(data))]


def _shared(data: Any) -> Any:
    if (distribution := keras.distribution.distribution()) is None:
        return data
    layouts = jax.tree.map(lambda x: distribution.get_data_layout(x.shape).backend_layout, data)
    return jax.device_put(data, layouts)


class Feed(Lookahead):
    """Serves one call of Keras's `train_function` after another.

    Attributes:
        taken: The batches that this call has taken from the iterator.
        has_ended: Whether this call found the iterator at its end.
        last_data: The latest batch that was handed out.
    """

    def __init__(self, strategy: Any) -> None:
        super().__init__()
        # Batches whose examples, from `_start` on, are in no regrouped batch yet.
        self._held: deque[Any] = deque()
        self._start = 0
        self.last_data: Any = None

    def start(self, iterator: Any, quota: int, flush: bool = False) -> None:
        """Begins a call that may take `quota` batches. With `flush`, it is the epoch's last."""
        self._iterator, self._quota, self._flush = iterator, quota, flush
        self._begin()

    def _begin(self) -> None:
        self.taken, self.has_ended = self._release(self._quota), False

    def _read_one(self) -> bool:
        item = next(self._iterator, None)
        batches = [] if item is None else batches_in(item, self._quota, _unstacked)
        self._ahead.extend(batches)
        return bool(batches)

    def _parts_of(self, batch: Any) -> list[Any]:
        return [batch]

    def _measure(self, batch: Any) -> tuple[int, int]:
        return example_count(batch), sum(x.nbytes for x in jax.tree.leaves(batch))

    @property
    def is_regroupable(self) -> bool:
        """Whether all is dense, and has a row for each example."""
        arrays = jax.tree.leaves(self.last_data, lambda x: hasattr(x, "todense"))
        rows = {None if hasattr(x, "todense") else x.shape[:1] for x in arrays}
        return len(rows) == 1 and all(rows)

    @property
    def has_rest(self) -> bool:
        return bool(self._held)

    def _peek(self) -> Any:
        if not self._waiting and self.taken < self._quota and not self.has_ended:
            self.has_ended = not (self._ahead or self._read_one())
            self.taken += self._release(self._quota - self.taken)
        return self._waiting[0] if self._waiting else None

    def peek(self) -> Any:
        """The next batch as it came, which counts as the last until another is handed out."""
        if (data := self._peek()) is not None:
            self.last_data = _shared(data)
        return data

    def next(self, size: int | None) -> Any:
        """A batch as it came, or else one of `size`; `None` if this call has no more.

        A smaller one comes only at the epoch's end, or where the examples' shape changes.
        """
        if size is not None:
            data = self._regrouped(size)
        else:
            data = None if self._peek() is None else self._waiting.popleft()
        if data is not None:
            self.last_data = data = _shared(data)
        return data

    def _regrouped(self, size: int) -> Any:
        held, count = self._held, sum(map(example_count, self._held)) - self._start
        while count < size and (batch := self._peek()) is not None:
            if held and form_of(batch, 1) != form_of(held[0], 1):
                break
            held.append(self._waiting.popleft())
            count += example_count(batch)
        if not count or not (count >= size or self._waiting or self.has_ended or self._flush):
            return None
        data = _rows(list(held), self._start, size := min(size, count))
        self._start += size
        while held and self._start >= example_count(held[0]):
            self._start -= example_count(held.popleft())
        return data

    def put_back(self, data: Any) -> None:
        """Serves the examples of `data` again."""
        if self._held:
            first = self._held.popleft()
            self._held.appendleft(_rows([first], self._start, example_count(first) - self._start))
        self._held.appendleft(data)
        self._start = 0

    def like_last(self, size: int) -> Any:
        """The spec of a batch of `size`."""

        def spec(x: Any) -> Any:
            shape, dtype = (size, *x.shape[1:]), jax.typeof(x).dtype
            return jax.ShapeDtypeStruct(shape, dtype, sharding=x.sharding if is_shared else None)

        is_shared = keras.distribution.distribution() is not None
        return jax.tree.map(spec, self.last_data) if self.is_regroupable else self.last_data
