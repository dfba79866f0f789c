"""Union-find over channels, a whole array at a time."""

import numpy as np


class ChannelUnion:
    """Hands out channel ids and works out which of them are tied together."""

    def __init__(self) -> None:
        self._count = 0
        self._left: list[np.ndarray] = [np.zeros(0, int)]
        self._right: list[np.ndarray] = [np.zeros(0, int)]

    def fresh(self, count: int) -> np.ndarray:
        self._count += count
        return np.arange(self._count - count, self._count)

    def tie(self, left: np.ndarray, right: np.ndarray) -> None:
        """Ties ids position by position, with broadcasting."""
        if left is not right:
            left, right = np.broadcast_arrays(left, right)
            self._left.append(left.ravel())
            self._right.append(right.ravel())

    def labels(self) -> np.ndarray:
        """For each id, the number of its set. Sets are numbered in order of their lowest id."""
        parent = np.arange(self._count)
        left, right = np.concatenate(self._left), np.concatenate(self._right)
        while (apart := parent[left] != parent[right]).any():
            left, right = parent[left[apart]], parent[right[apart]]
            np.minimum.at(parent, np.maximum(left, right), np.minimum(left, right))
            while not np.array_equal(grandparent := parent[parent], parent):
                parent = grandparent
        return np.unique(parent, return_inverse=True)[1]
