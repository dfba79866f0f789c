"""Fitting a new head to a frozen body's features, with the user's own loss."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

from keras_prunetrain.backends import SplitModel
from keras_prunetrain.policy.constants import HEAD_ITERATIONS, HEAD_PRIOR
from keras_prunetrain.policy.head import Head

# The head runs on this many examples at a time.
CHUNK = 2048
# Sums an array over the workers.
Total = Callable[[np.ndarray], np.ndarray]


def fit_head(
    head: Head, split: SplitModel, parts: Sequence[Any], total: Total
) -> list[np.ndarray] | None:
    """New values for the head's variables, if they give `parts` a lower loss than it has now."""
    encoded = [np.concatenate(column) for column in zip(*map(split.encode, parts), strict=True)]
    pieces = math.ceil(len(encoded[0]) / CHUNK)
    chunks = list(zip(*(np.array_split(column, pieces) for column in encoded), strict=True))
    (count,) = total(np.array([len(encoded[0])], float))
    space = _Space(head, encoded[: split.feature_count], count, total)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        weights, sums = space.weights(point), np.zeros(1 + len(point))
        for chunk in chunks:
            value, *gradients = split.loss(chunk, weights)
            sums += len(chunk[0]) / count * np.append(value, space.gradient(gradients))
        sums = total(sums)
        return sums[0], sums[1:]

    def with_prior(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(point)
        pull = space.is_kernel * point / (HEAD_PRIOR**2 * count)
        return value + pull @ point / 2, gradient + pull

    # A single kernel needs no random values, and any that were left would only be noise.
    start = space.start * ~space.is_kernel if space.kernels == 1 else space.start
    options = {"maxiter": HEAD_ITERATIONS, "maxfun": 2 * HEAD_ITERATIONS, "gtol": 0}
    best = minimize(with_prior, start, method="L-BFGS-B", jac=True, options=options).x
    return space.weights(best) if loss(best)[0] < loss(space.start)[0] else None


class _Space:
    """The head's variables as one vector, in units in which the features are standardized.

    Pooled features have a large common mean, which would otherwise take up most of the search.
    """

    def __init__(self, head: Head, features: list[np.ndarray], count: float, total: Total) -> None:
        self._variables = head.variables
        places = {id(variable): place for place, variable in enumerate(head.variables)}
        self._scales = [math.sqrt(math.prod(v.shape[:-1])) for v in head.variables]
        # The places of a kernel and its bias, and the mean that the kernel meets.
        self._centred: list[tuple[int, int, np.ndarray]] = []
        for layer, values in zip(head.entries, features, strict=False):
            kernel, bias = (places.get(id(getattr(layer, n, None))) for n in ("kernel", "bias"))
            if kernel is None or layer.kernel.shape[-2] != values.shape[-1]:
                continue
            rows = values.reshape(len(values), -1, values.shape[-1]).astype(float)
            mean, square = total(np.array([x.mean(1).sum(0) for x in (rows, rows**2)])) / count
            if bias is not None and math.prod(layer.kernel.shape[:-2]) == 1:
                self._centred.append((kernel, bias, mean))
                square = square - mean**2
            self._scales[kernel] *= math.sqrt(max(square.mean(), 1e-12))
        self.kernels = sum(len(v.shape) > 1 for v in head.variables)
        self.is_kernel = _joined([np.full(v.shape, len(v.shape) > 1) for v in head.variables])
        arrays = [variable.numpy().astype(float) for variable in head.variables]
        for kernel, bias, mean in self._centred:
            arrays[bias] += (mean @ arrays[kernel]).ravel()
        self.start = _joined([x * scale for x, scale in zip(arrays, self._scales, strict=True)])

    def weights(self, point: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([math.prod(v.shape) for v in self._variables])
        triples = zip(np.split(point, ends[:-1]), self._variables, self._scales, strict=True)
        arrays = [x.reshape(variable.shape) / scale for x, variable, scale in triples]
        for kernel, bias, mean in self._centred:
            arrays[bias] -= (mean @ arrays[kernel]).ravel()
        return [x.astype(v.dtype) for x, v in zip(arrays, self._variables, strict=True)]

    def gradient(self, arrays: list[np.ndarray]) -> np.ndarray:
        """From the gradient for each variable to that for the vector."""
        for kernel, bias, mean in self._centred:
            arrays[kernel] = arrays[kernel] - np.outer(mean, arrays[bias])
        return _joined([x / scale for x, scale in zip(arrays, self._scales, strict=True)])


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])
