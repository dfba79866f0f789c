"""Sets of a pool's examples, weighted to stand for all of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.judging.pool import Batch, Pool

# A move is fitted to all but one of this many parts, and judged on that.
FOLDS = 4


@dataclass(frozen=True, eq=False)
class Examples:
    """Some of a pool's examples.

    Attributes:
        factors: What each one's weight is multiplied by, so that they stand for the whole pool.
            `None` where the loss takes no weight for each example.
    """

    pool: Pool
    indices: np.ndarray
    factors: np.ndarray | None

    def __len__(self) -> int:
        return len(self.indices)

    def chunks(self, size: int) -> Iterator["Examples"]:
        """Of one size, which spares JAX compilations. What fills up the last has no weight."""
        count = len(self)
        places = np.arange(size * math.ceil(count / size))
        order = np.resize(np.random.default_rng(0).permutation(count), len(places))
        for own in np.split(places, len(places) // size):
            scale, factors = (own < count) * len(places) / count, self.factors
            yield Examples(
                self.pool,
                self.indices[order[own]],
                None if factors is None else factors[order[own]] * scale,
            )

    def targets(self) -> tuple[Any, Any]:
        """Their labels and their weights."""
        labels, weights = self.pool.targets(self.indices)
        if (factors := self.factors) is None:
            return labels, weights
        if weights is None:
            return labels, factors.astype("float32")
        scaled = [(w * factors.reshape(w.shape)).astype("float32") for w in leaves(weights)]
        return labels, filled(weights, scaled)

    def batch(self) -> Batch:
        return self.pool.take(self.indices)[0], *self.targets()


@dataclass(frozen=True)
class Draw:
    """`whole` is all that was drawn. Each of the `folds` has examples to fit to, and to judge."""

    whole: Examples
    folds: list[tuple[Examples, Examples]]
