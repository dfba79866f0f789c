"""One pass over some examples, for two matrices at each kernel."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from keras_prunetrain.backends import prober
from keras_prunetrain.graph.readers import Reader, find_readers
from keras_prunetrain.judging.doubt import Doubt, doubting
from keras_prunetrain.judging.pool import size_of
from keras_prunetrain.policy.plan import Prunable

# Wide inputs are split into equal blocks of at most this many columns, or of fewer until all the
# matrices take that many bytes. A channel then has stand-ins only within its block.
WIDEST_BLOCK = 4096
MATRIX_BYTES = 2**28
# Of each example, this many positions are used, or one for each that many columns of a block.
POSITIONS, COLUMNS_FOR_A_POSITION = 16, 32
# Each variance is raised by this share, and by that share for each column over each row, so that
# no stand-in rests on chance.
DAMPING, DAMPING_FOR_FEW_ROWS = 0.01, 0.1
# A channel is a copy if others leave this share of its variance unexplained, under that damping.
# The usual one would give copies a cost, and their removal would change the outputs.
COPY_ERROR, COPY_DAMPING = 1e-3, 1e-5
# Rows are multiplied out whenever this many bytes of them are waiting.
WAITING_BYTES = 2**27


@dataclass(eq=False)
class Inputs:
    """What one reader gets. Both arrays have a matrix for each block of its columns.

    Attributes:
        most: The rows that are taken from each example.
        moments: The mean products of the columns, and of a last one that is all ones. A row counts
            by the size of its gradient, so padding counts for nothing.
        sensitivity: The products of the gradients, summed over an example's positions.
        rows: How many went into those.
    """

    reader: Reader
    most: int
    moments: np.ndarray
    sensitivity: np.ndarray
    rows: float = 0.0
    waiting: list[tuple[np.ndarray, ...]] = field(default_factory=list)

    @property
    def size(self) -> int:
        return self.moments.shape[-1] - 1

    @property
    def ids(self) -> np.ndarray:
        return self.reader.ids.reshape(-1, self.size)

    @property
    def damping(self) -> float:
        return DAMPING + DAMPING_FOR_FEW_ROWS * min(self.size / max(self.rows, 1), 4)

    @property
    def shows_copies(self) -> bool:
        """With fewer rows, any column is a mix of the others."""
        return self.rows > 2 * self.size

    def variances(self, block: int) -> np.ndarray:
        """Never zero, but for the last."""
        moments = self.moments[block]
        squares = np.diagonal(moments).astype(float)
        own = np.maximum(squares - np.square(moments[-1], dtype=float), 0.05 * squares)
        return np.append(own[:-1] + 1e-4 * own[:-1].mean() + 1e-20, 0)

    def in_blocks(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(rows), -1, self.size).swapaxes(0, 1)

    def add(self, x: np.ndarray, gradients: np.ndarray, factor: float) -> None:
        """Each of the rows stands for `factor` of them. They count from the next `flush` on."""
        sizes = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
        weights = sizes / sizes.mean() if sizes.any() else np.ones_like(sizes)
        self.rows += weights.sum() ** 2 / np.square(weights).sum()
        if not (used := weights > 0).all():
            x, gradients, weights = x[used], gradients[used], weights[used]
        roots = np.sqrt(weights)[:, None]
        self.waiting.append((x * roots, gradients * np.float32(factor**0.5), roots))

    def flush(self) -> None:
        """A few large products are faster, and leave the cores to the backend in between."""
        if not self.waiting:
            return
        x, gradients, roots = (np.concatenate(each) for each in zip(*self.waiting, strict=True))
        pairs, self.waiting = zip(self.in_blocks(x), self.in_blocks(gradients), strict=True), []
        for block, (own, gradient) in enumerate(pairs):
            self.moments[block, :-1, :-1] += own.T @ own
            self.moments[block, :, -1] += np.append(own.T @ roots, roots.T @ roots)
            self.moments[block, -1] = self.moments[block, :, -1]
            self.sensitivity[block] += gradient.T @ gradient


@dataclass(frozen=True)
class Statistics:
    """What the pass found.

    Attributes:
        inputs: For each kernel that can be refitted.
        other_costs: For each channel, what its loss costs in the other kernels, with no stand-in.
        last_rows: What the last of `inputs` got on this worker, if a layer applies that kernel.
    """

    inputs: list[Inputs]
    other_costs: np.ndarray
    last_rows: np.ndarray | None


def gather_statistics(
    graph: Prunable, batches: Iterable[Any], total: Callable[[np.ndarray], np.ndarray]
) -> Statistics:
    """`batches` are inputs of the model, and `total` sums over the workers."""
    readers, others = find_readers(graph)
    inputs = _empty(readers)
    probe = prober(graph, readers, [b.variable for b in others], [x.most for x in inputs])
    costs, count, last_rows, problem = np.zeros(graph.size), 0, list[np.ndarray](), None
    try:
        for batch in batches:
            with doubting("the model's gradients can't be taken outside its training step"):
                found, gradients = probe(batch)
            if not all(found):
                raise Doubt("some layers run only in training")
            count += size_of(batch)
            for own, calls in zip(inputs, found, strict=True):
                for x, gradient, factor in calls:
                    own.add(np.asarray(x), np.asarray(gradient), float(factor))
            if 2 * sum(x.nbytes for own in inputs for x, *_ in own.waiting) > WAITING_BYTES:
                for own in inputs:
                    own.flush()
            if readers and readers[-1].layer is not None:
                last_rows += [np.asarray(x) for x, *_ in found[-1]]
            for binding, gradient in zip(others, gradients, strict=True):
                products = (binding.variable.numpy() * np.asarray(gradient)).astype(float)
                sums = products.sum(binding.other_axes).ravel()
                costs += np.bincount(binding.index.ravel(), sums, graph.size) ** 2
    except Doubt as doubt:
        problem = doubt
    count, doubts, *rows = total(np.array([count, bool(problem), *(x.rows for x in inputs)], float))
    if doubts:
        raise problem or Doubt("another worker's examples speak against it")
    for own, rows_of_all in zip(inputs, rows, strict=True):
        own.flush()
        own.moments, own.rows = total(own.moments), rows_of_all
        own.moments = own.moments / own.moments[0, -1, -1]
        own.sensitivity = total(own.sensitivity) / np.float32(count)
    costs = total(costs) / count
    sizes = np.array([costs.sum(), *(np.trace(x.sensitivity, 0, 1, 2).sum() for x in inputs)])
    if not (sizes.any() and np.isfinite([*sizes, *(x.moments.sum() for x in inputs)]).all()):
        raise Doubt("the outputs' gradients are all zero, or not finite")
    return Statistics(inputs, costs, np.concatenate(last_rows) if last_rows else None)


def _empty(readers: list[Reader]) -> list[Inputs]:
    widest = WIDEST_BLOCK
    while True:
        counts = [_block_count(reader, widest) for reader in readers]
        values = sum(len(x.ids) ** 2 / count for x, count in zip(readers, counts, strict=True))
        if 8 * values <= MATRIX_BYTES or widest <= 64:
            break
        widest //= 2
    inputs = []
    for reader, count in zip(readers, counts, strict=True):
        size = len(reader.ids) // count
        moments, sensitivity = (np.zeros((count, n, n), "float32") for n in (size + 1, size))
        most = max(POSITIONS, size // COLUMNS_FOR_A_POSITION)
        inputs.append(Inputs(reader, most, moments, sensitivity))
    return inputs


def _block_count(reader: Reader, widest: int) -> int:
    """A group of a convolution is a block. No block parts an attention head."""
    if reader.binding.groups > 1:
        return reader.binding.groups
    parts = len(reader.binding.ids) if reader.axes > 1 else len(reader.ids)
    least = min(math.ceil(len(reader.ids) / widest), parts)
    return next(count for count in range(least, parts + 1) if not parts % count)
