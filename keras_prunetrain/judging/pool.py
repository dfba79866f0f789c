"""Pools: examples that can be taken by their indices, whatever form the user gave them in."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.example import leaves
from keras_prunetrain.internals import adapters
from keras_prunetrain.judging.doubt import Doubt

# Inputs, labels and weights, as NumPy arrays. The last two may be `None`.
Batch = tuple[Any, Any, Any]
# The most that is kept of data that has to be read through.
KEPT_BYTES = 2**27


@dataclass(frozen=True)
class Pool:
    """Some or all of a data set.

    Attributes:
        count: The number of its examples.
        take: From indices of examples of one shape, to their batch.
        targets: The same for their labels and weights alone, which may cost far less.
        share: How much of the data it is, if that is known.
        is_shuffled: Whether training is known to get the examples in a random order.
        shapes: A number for each example's shape, unless they all have one.
    """

    count: int
    take: Callable[[np.ndarray], Batch]
    targets: Callable[[np.ndarray], tuple[Any, Any]]
    share: float | None = 1.0
    is_shuffled: bool = False
    shapes: np.ndarray | None = None

    @classmethod
    def of_arrays(cls, arrays: adapters.Arrays) -> "Pool":
        _require_dense(data := arrays.data)
        take, targets = adapters.row_taker(data), adapters.row_taker(data[1:])
        return cls(arrays.length, take, targets, is_shuffled=arrays.is_shuffled)

    @classmethod
    def of_batches(cls, batches: Iterable[Any], share: float | None) -> "Pool":
        held = [as_batch(batch) for batch in batches]
        if not held:
            raise Doubt("the data is empty")
        sizes = [size_of(batch) for batch in held]
        starts, forms = np.cumsum([0, *sizes]), list(map(form_of, held))
        numbers = {form: number for number, form in enumerate(dict.fromkeys(forms))}

        def take(indices: np.ndarray, first: int = 0) -> Any:
            sources = np.searchsorted(starts, indices, "right") - 1
            runs = np.split(np.arange(len(indices)), np.flatnonzero(np.diff(sources)) + 1)
            places = [(sources[run[0]], indices[run]) for run in runs]
            return joined([rows(held[i][first:], own - starts[i]) for i, own in places])

        shapes = np.repeat([numbers[form] for form in forms], sizes) if len(numbers) > 1 else None
        return cls(int(starts[-1]), take, lambda x: take(x, 1), share, shapes=shapes)

    @classmethod
    def of_validation(cls, arguments: dict[str, Any], most: int) -> "Pool":
        """From the arguments of `evaluate`. Of a stream it keeps up to `most` examples."""
        adapter, steps = adapters.adapter_for(**arguments), arguments.get("steps")
        if (arrays := adapters.arrays_in(adapter)) is not None and steps is None:
            return cls.of_arrays(arrays)
        return cls.of_batches(*thinned(adapters.batches_in(adapter, steps), most, KEPT_BYTES))

    def part(self, indices: np.ndarray) -> "Pool":
        """Those examples, as all of a data set."""
        take, targets = (lambda x: self.take(indices[x])), (lambda x: self.targets(indices[x]))
        shapes = None if self.shapes is None else self.shapes[indices]
        return Pool(len(indices), take, targets, shapes=shapes)

    def batches(self, indices: np.ndarray, size: int) -> Iterator[Batch]:
        """Those examples, each shape apart, in batches of up to `size`."""
        shapes = np.zeros(len(indices)) if self.shapes is None else self.shapes[indices]
        for shape in np.unique(shapes):
            own = indices[shapes == shape]
            yield from (self.take(np.sort(own[i : i + size])) for i in range(0, len(own), size))


def thinned(batches: Iterator[Any], most: int, most_bytes: int) -> tuple[list[Batch], float]:
    """Examples at random from all of a stream, and their share of it."""
    random, kept, seen, chance = np.random.default_rng(0), list[Batch](), 0, 1.0

    def some(batch: Batch, share: float) -> list[Batch]:
        chosen = np.flatnonzero(random.random(size_of(batch)) < share)
        return [rows(batch, chosen)] if len(chosen) else []

    count = weight = 0
    for batch in map(as_batch, batches):
        seen, new = seen + size_of(batch), some(batch, chance)
        kept += new
        count, weight = count + sum(map(size_of, new)), weight + bytes_of(new)
        if count > most or (weight > most_bytes and count > 32):
            chance, kept = 0.75 * chance, [x for each in kept for x in some(each, 0.75)]
            count, weight = sum(map(size_of, kept)), bytes_of(kept)
    return kept, count / max(seen, 1)


def as_batch(data: Any) -> Batch:
    """From what `train_step` takes. It shares the memory of tensors that are on the host."""
    _require_dense(data)

    def array(x: Any) -> np.ndarray:
        x = np.asarray(x)
        return x.astype(keras.config.floatx()) if x.dtype == "float64" else x

    batch = _mapped(array, keras.utils.unpack_x_y_sample_weight(keras.tree.lists_to_tuples(data)))
    if len({x.shape[:1] for x in leaves(batch)}) > 1:
        raise Doubt("the batches don't have one row for each example")
    return batch


def _require_dense(data: Any) -> None:
    if not adapters.is_dense(data):
        raise Doubt("the data is sparse or ragged")


def _mapped(function: Callable[..., Any], *structures: Any) -> Any:
    return keras.tree.map_structure(
        lambda *xs: None if xs[0] is None else function(*xs), *structures
    )


def rows(data: Any, indices: Any) -> Any:
    return _mapped(lambda x: x[indices], data)


def joined(pieces: list[Any]) -> Any:
    return _mapped(lambda *xs: np.concatenate(xs), *pieces)


def size_of(data: Any) -> int:
    return len(leaves(data)[0])


def bytes_of(data: Any) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in leaves(data))


def form_of(data: Any) -> tuple[Any, ...]:
    """What batches must have in common to be joined."""
    return tuple(x.shape[1:] for x in leaves(data))
