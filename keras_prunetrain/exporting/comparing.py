"""Running an exported file and the Keras model on the same examples."""

import statistics
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.exporting.result import Export
from keras_prunetrain.exporting.runtimes import as_probabilities, open_file
from keras_prunetrain.exporting.saved_model import with_constant_kernels
from keras_prunetrain.graph.example import leaves


class Comparison:
    """Totals over batches, so that large outputs needn't be kept.

    Attributes:
        worst: The largest difference of an output, as a share of its largest value, or else of a
            class's probability.
    """

    def __init__(self, model: Any, path: Path, kind: str, batches: Iterable[Any]) -> None:
        """`batches` are pairs of inputs and of labels, which may be `None`."""
        self._seconds: list[float] = []
        self._classes: list[np.ndarray] = []
        self._labels: list[np.ndarray] = []
        self._odds = self._regret = 0.0
        run, totals = open_file(path, kind), []
        reference = tf.function(with_constant_kernels(model), reduce_retracing=True)
        for inputs, labels in batches:
            expected, rows = [y.numpy() for y in leaves(reference(inputs))], []
            for example in zip(*map(np.asarray, leaves(inputs)), strict=True):
                started = time.perf_counter()
                rows.append(run([np.asarray(x)[None] for x in example]))
                self._seconds.append(time.perf_counter() - started)
            actual = [np.concatenate(column) for column in zip(*rows, strict=True)]
            totals.append([_totals(a, b) for a, b in zip(actual, expected, strict=True)])
            self._count_classes(actual[0], expected[0], labels)
        # By batch, output and figure.
        figures = np.array(totals)
        (count, total, squares, errors), (gap, peak) = (
            figures[..., :4].sum(0).T,
            figures[..., 4:].max(0).T,
        )
        self._error = float(np.sqrt(errors / np.maximum(squares - total**2 / count, 1e-30)).max())
        self.worst = float(np.max([*gap / np.maximum(peak, 1e-30), self._odds]))

    def _count_classes(self, actual: np.ndarray, expected: np.ndarray, labels: Any) -> None:
        labels = None if labels is None else np.asarray(leaves(labels)[0])
        is_regression = labels is not None and not np.array_equal(labels, np.round(labels))
        if expected.ndim != 2 or (is_regression and not np.allclose(labels.sum(-1), 1)):  # type: ignore[union-attr]
            return
        if expected.shape[1] == 1:
            if labels is None or not np.isin(labels, (0, 1)).all():
                return
            # One probability, or one logit.
            middle = 0.5 if ((expected >= 0) & (expected <= 1)).all() else 0.0
            self._classes.append(np.concatenate([actual, expected], 1) > middle)
        else:
            chances = as_probabilities(expected)
            gap = np.abs(as_probabilities(actual) - chances).max()
            self._regret += (chances.max(1) - chances[range(len(actual)), actual.argmax(1)]).sum()
            self._odds = float(np.max([self._odds, gap]))
            self._classes.append(np.stack([actual.argmax(1), expected.argmax(1)], 1))
        if labels is not None:
            labels = labels.reshape(len(labels), -1)
            self._labels.append(labels[:, 0] if labels.shape[1] == 1 else labels.argmax(1))

    @property
    def expected_loss(self) -> float:
        """The accuracy that the file loses, if the Keras model's probabilities are right."""
        return float(self._regret / len(self._seconds))

    def result(self, path: Path, precision: str, size: int) -> Export:
        agreement = accuracy = keras_accuracy = None
        if sum(map(len, self._classes)) == len(self._seconds):
            own, theirs = np.concatenate(self._classes).T
            agreement = float((own == theirs).mean())
            if self._labels:
                labels = np.concatenate(self._labels)
                accuracy, keras_accuracy = (float((x == labels).mean()) for x in (own, theirs))
        time = 1e3 * statistics.median(self._seconds)
        shares = self._error, agreement, accuracy, keras_accuracy
        return Export(path, precision, size / 1e6, time, *shares)


def _totals(actual: np.ndarray, expected: np.ndarray) -> list[float]:
    expected = expected.astype(float)
    gaps = np.abs(actual - expected)
    sums = expected.size, expected.sum(), np.square(expected).sum(), np.square(gaps).sum()
    return [*sums, gaps.max(), np.abs(expected).max()]
