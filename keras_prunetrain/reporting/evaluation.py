"""A classifier's answers on labelled images, as the run log's `evaluation` entry."""

import base64
import heapq
import io
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

MISTAKES = 24
THUMBNAIL_SIZE = 128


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
) -> dict[str, Any]:
    """`batches` have pixels and one-hot labels. The worst mistakes are the most confident ones."""
    counts: Counter[tuple[int, int]] = Counter()
    worst: list[tuple[float, int, int, np.ndarray]] = []
    for images, labels in batches:
        chances, truths = np.nan_to_num(probabilities(images)), np.argmax(labels, 1).tolist()
        guesses = chances.argmax(1).tolist()
        counts.update(zip(truths, guesses, strict=True))
        worst += [
            (float(chances[row].max()), truth, guess, np.asarray(images[row]))
            for row, (truth, guess) in enumerate(zip(truths, guesses, strict=True))
            if truth != guess
        ]
        worst = heapq.nlargest(MISTAKES, worst, key=lambda mistake: mistake[0])
    return {
        "data": description,
        "classes": list(class_names),
        "confusion": [[truth, guess, count] for (truth, guess), count in sorted(counts.items())],
        "mistakes": [
            {"label": truth, "guess": guess, "probability": chance, "png": _thumbnail(pixels)}
            for chance, truth, guess, pixels in worst
        ],
    }


def _thumbnail(pixels: np.ndarray) -> str:
    image = Image.fromarray(
        pixels.astype("uint8").squeeze(-1) if pixels.shape[-1] == 1 else pixels.astype("uint8")
    )
    image.thumbnail((THUMBNAIL_SIZE, THUMBNAIL_SIZE))
    image.save(stream := io.BytesIO(), "PNG")
    return base64.b64encode(stream.getvalue()).decode()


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
