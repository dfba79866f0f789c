"""Cutting an array that is shaped like a variable, and the way back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Cutter:
    """Which entries of a variable survive. Without arguments, all of them.

    Attributes:
        shape: The variable's shape before.
        axes: For each axis that shrinks: the axis, its mask, and the groups that split it.
    """

    shape: tuple[int, ...] = ()
    axes: tuple[tuple[int, np.ndarray, int], ...] = ()

    @classmethod
    def of(cls, variable: Any, axes: Mapping[int, tuple[np.ndarray, int]]) -> "Cutter":
        # A grouped kernel's inputs go first, while its filters are still where they were.
        return cls(tuple(variable.shape), tuple((axis, *axes[axis]) for axis in sorted(axes)))

    def cut(self, array: np.ndarray) -> np.ndarray:
        for axis, mask, groups in self.axes:
            if groups == 1:
                array = np.compress(mask, array, axis)
            else:
                parts = zip(mask.reshape(groups, -1), np.split(array, groups, -1), strict=True)
                array = np.concatenate([np.compress(m, part, -2) for m, part in parts], -1)
        return array

    def carry(self, old: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        return self.cut(old)

    def carry_back(self, survivors: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        """`fresh`, which has the shape from before, with `survivors` back in their places."""
        result = np.array(fresh).ravel()
        result[self.cut(np.arange(math.prod(self.shape)).reshape(self.shape))] = survivors
        return result.reshape(self.shape)
