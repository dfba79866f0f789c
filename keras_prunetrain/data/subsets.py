"""Deterministic subsets of a split that respect its classes."""

import numpy as np

from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.source import Split


def hold_out(split: Split, fraction: float) -> tuple[Split, Split]:
    """Returns (kept, held out). Each class of two or more images is in both."""
    counts = np.bincount(split.labels)
    quota = np.minimum(np.maximum(np.rint(counts * fraction), 1), counts - 1)
    held = _rank_in_class(split.labels) < quota[split.labels]
    if not held.any():
        raise DataError(
            "No image can be held out for evaluation, because each class has only one to train "
            "on. Add more images."
        )
    return split.select(np.flatnonzero(~held)), split.select(np.flatnonzero(held))


def cap(split: Split, limit: int | None) -> Split:
    """Returns at most `limit` examples, taken from the classes in turn."""
    if limit is None or len(split) <= limit:
        return split
    by_turn = np.lexsort((split.labels, _rank_in_class(split.labels)))
    return split.select(np.sort(by_turn[:limit]))


def _rank_in_class(labels: np.ndarray) -> np.ndarray:
    """Each example's place in a fixed shuffle of its own class."""
    # RandomState, unlike Generator, gives the same numbers in every NumPy release.
    order = np.lexsort((np.random.RandomState(0).permutation(len(labels)), labels))
    grouped = labels[order]
    rank = np.empty(len(labels), np.int64)
    rank[order] = np.arange(len(labels)) - np.searchsorted(grouped, grouped)
    return rank
