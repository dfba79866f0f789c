"""A classifier's answers on labelled images, as the run log's `evaluation` entry."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np


class ClassScore(NamedTuple):
    """`taken_for` is the wrong class that it gets most often, if any."""

    name: str
    images: int
    right: int
    taken_for: str | None


def evaluate(
    probabilities: Callable[[Any], np.ndarray],
    batches: Iterable[tuple[Any, Any]],
    class_names: Sequence[str],
    description: str,
    on_batch: Callable[[Any, list[int], np.ndarray], None] = lambda *_: None,
) -> dict[str, Any]:
    """Scores `batches` of pixels and one-hot labels. The result is for sharing: it has no pixels.

    `on_batch` gets each batch's images, true classes and probabilities.
    """
    counts: Counter[tuple[int, int]] = Counter()
    for images, labels in batches:
        chances, truths = np.nan_to_num(probabilities(images)), np.argmax(labels, 1).tolist()
        counts.update(zip(truths, chances.argmax(1).tolist(), strict=True))
        on_batch(images, truths, chances)
    return {
        "data": description,
        "classes": list(class_names),
        "confusion": [[truth, guess, count] for (truth, guess), count in sorted(counts.items())],
    }


def per_class(evaluation: dict[str, Any]) -> list[ClassScore]:
    """For each class that has images, the weakest first."""
    names, rows = evaluation["classes"], dict[int, Counter[int]]()
    for truth, guess, count in evaluation["confusion"]:
        rows.setdefault(truth, Counter())[guess] = count
    scores = []
    for truth, row in rows.items():
        wrong = next((guess for guess, _ in row.most_common() if guess != truth), None)
        taken_for = None if wrong is None else names[wrong]
        scores.append(ClassScore(names[truth], row.total(), row[truth], taken_for))
    return sorted(scores, key=lambda score: score.right / score.images)
