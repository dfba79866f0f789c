"""Fitting a new head to a frozen body's features, with the user's own loss."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from keras_prunetrain.backends import SplitModel
from keras_prunetrain.graph.head import Head
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.examples import FOLDS, Examples
from keras_prunetrain.judging.moments import pooled_moments
from keras_prunetrain.policy.plan import Prunable

# The spread of its outputs that the fit expects, which sets how far its kernels are held down.
# The first is the usual one.
PRIORS = (4.0, 1.0)
ITERATIONS = 25
# The head runs on this many examples at a time, or on fewer that make that many values.
CHUNK, CHUNK_VALUES = 512, 2**22
# L-BFGS keeps two vectors for each step that it remembers, and about twenty more.
MOST_WEIGHTS, MEMORY_VALUES = 4_000_000, 2**24
# Sums an array over the workers.
Total = Callable[[np.ndarray], np.ndarray]
# For each variable of the head, a value.
Weights = list[np.ndarray]


class HeadFit:
    """Fits and scores a head on features that it computes once. It changes no variable.

    Args:
        graph: The model's.
        head: Its head.
        examples: Some of those that it will be given.
        batch_size: How many the body can take at a time.
        is_fast: Whether to use the fast kernels.
        total: Sums over the workers, which must all call it together.
    """

    def __init__(
        self,
        graph: Prunable,
        head: Head,
        examples: Examples,
        batch_size: int,
        is_fast: bool,
        total: Total,
    ) -> None:
        if sum(math.prod(v.shape) for v in head.variables) > MOST_WEIGHTS:
            raise Doubt("the head has too many weights to fit at once")
        self._head, self._total = head, total
        self._batch_size = min(batch_size, len(examples))
        self._split = SplitModel(
            graph, head, next(examples.chunks(self._batch_size)).batch(), is_fast
        )
        self._rows: dict[tuple[int, int], list[np.ndarray]] = {}
        most = CHUNK_VALUES // (head.features + head.activations)
        self._chunk_size = int(max(4, min(CHUNK, most, math.ceil(len(examples) / FOLDS))))

    def _chunks(self, examples: Examples) -> list[tuple[list[np.ndarray], Any]]:
        """The features and the targets."""
        pool, rows, size = examples.pool, self._rows, self._batch_size
        new = [
            index for index in np.sort(examples.indices).tolist() if (id(pool), index) not in rows
        ]
        for indices in (new[start : start + size] for start in range(0, len(new), size)):
            features = self._split.features(pool.take(np.resize(indices, size))[0])
            rows.update(
                {(id(pool), x): [each[i] for each in features] for i, x in enumerate(indices)}
            )

        def stacked(chunk: Examples) -> list[np.ndarray]:
            own = (rows[id(pool), index] for index in chunk.indices.tolist())
            return [np.stack(column) for column in zip(*own, strict=True)]

        return [(stacked(chunk), chunk.targets()) for chunk in examples.chunks(self._chunk_size)]

    def fit(self, examples: Examples, prior: float, mean_weight: float) -> Weights:
        """`mean_weight` is that of an example in the user's loss."""
        chunks, total = self._chunks(examples), self._total
        (count,) = total(np.array([len(examples)], float))
        share = len(examples) / count / len(chunks)
        space = _Space(self._head, [features for features, _ in chunks], lambda x: total(share * x))
        (strength,) = total(np.array([len(examples) * mean_weight])) / (prior * count) ** 2

        def with_prior(point: np.ndarray) -> tuple[float, np.ndarray]:
            weights, loss = space.weights(point), 0.0
            sums = [np.zeros(weight.shape) for weight in weights]
            for chunk in chunks:
                value, *gradients = self._split.loss(*chunk, weights)
                loss += float(value)
                for each, gradient in zip(sums, gradients, strict=True):
                    each += gradient
            both = total(share * np.append(loss, space.gradient(sums)))
            pull = space.is_kernel * point * strength
            return both[0] + pull @ point / 2, both[1:] + pull

        # A single kernel needs no random values, and any that were left would only be noise.
        start = space.start * ~space.is_kernel if space.kernels == 1 else space.start
        memory = int(np.clip(MEMORY_VALUES // (2 * len(start)), 3, 10))
        options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS, "gtol": 0, "maxcor": memory}
        return space.weights(
            minimize(with_prior, start, method="L-BFGS-B", jac=True, options=options).x
        )

    def _figures(self, examples: Examples, weights: Weights) -> list[np.ndarray]:
        """Those of `head_losses`, each with a row for each chunk."""
        each = [self._split.figures(*chunk, weights) for chunk in self._chunks(examples)]
        return [np.array(column, float) for column in zip(*each, strict=True)]

    def losses(self, examples: Examples, weights: Weights) -> np.ndarray:
        """This worker's `judged_losses`."""
        return self._figures(examples, weights)[0].mean(0)

    def statistics(self, examples: Examples, weights: Weights) -> list[tuple[Any, np.ndarray]]:
        """The moving mean and variance of each of the head's norms, with their right values."""
        if not self._head.norms:
            return []
        moments, pairs = self._figures(examples, weights)[1:], list[Any]()
        (workers,) = self._total(np.ones(1))
        for norm, means, variances in zip(
            self._head.norms, moments[::2], moments[1::2], strict=True
        ):
            own = pooled_moments(means, variances)
            pairs += zip(
                (norm.moving_mean, norm.moving_variance), self._total(own) / workers, strict=True
            )
        return pairs


class _Space:
    """The head's variables as one vector, in units in which the features are standardized.

    Pooled features have a large common mean, which would otherwise take up most of the search.
    """

    def __init__(
        self, head: Head, features: list[list[np.ndarray]], mean_of: Callable[[Any], Any]
    ) -> None:
        """`features` are by chunk, and `mean_of` turns a sum over those into the overall mean."""
        self._variables = head.variables
        places = {id(variable): place for place, variable in enumerate(head.variables)}
        self._scales = [math.sqrt(math.prod(v.shape[:-1])) for v in head.variables]
        # The places of a kernel and its bias, and the mean that the kernel meets.
        self._centred: list[tuple[int, int, np.ndarray]] = []
        for place, (layer, values) in enumerate(zip(head.entries, features[0], strict=False)):
            kernel, bias = (places.get(id(getattr(layer, n, None))) for n in ("kernel", "bias"))
            if kernel is None or layer.kernel.shape[-2] != values.shape[-1]:
                continue
            chunks = (
                each[place].reshape(-1, layer.kernel.shape[-2]).astype(float) for each in features
            )
            mean, square = mean_of(sum(np.array([x.mean(0), np.square(x).mean(0)]) for x in chunks))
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
            arrays[kernel] = arrays[kernel] - np.outer(mean, arrays[bias]).reshape(
                arrays[kernel].shape
            )
        return _joined([x / scale for x, scale in zip(arrays, self._scales, strict=True)])


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])
