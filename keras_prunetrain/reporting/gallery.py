"""The page of a classifier's worst mistakes. It shows the user's photos, so it isn't the report."""

import heapq
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from keras_prunetrain.reporting.markup import Html, image, note, panel, tag
from keras_prunetrain.reporting.page import write_page

TITLE = "Worst mistakes: this page shows your photos"
MISTAKES = 24
THUMBNAIL_SIZE = 128


class _Mistake(NamedTuple):
    """An image of the class `label`, which the model took for `guess`."""

    probability: float
    label: str
    guess: str
    pixels: np.ndarray


class Gallery:
    """Keeps the most confident wrong answers. Pass `add` to `evaluate` as its `on_batch`."""

    def __init__(self, class_names: Sequence[str]) -> None:
        self._names = class_names
        self._worst: list[_Mistake] = []

    def add(self, images: Any, truths: list[int], probabilities: np.ndarray) -> None:
        for pixels, truth, chances in zip(np.asarray(images), truths, probabilities, strict=True):
            if (guess := int(chances.argmax())) != truth:
                names = self._names[truth], self._names[guess]
                self._worst.append(_Mistake(float(chances[guess]), *names, pixels.astype("uint8")))
        self._worst = heapq.nlargest(MISTAKES, self._worst, key=lambda m: m.probability)

    def write(self, path: Path, description: str) -> None:
        """`description` says which images were scored."""
        sharing = "Share it only with those who may see them. The report has no photos."
        text = "The most confident wrong answers. Wrong labels show up here."
        figures = tag("div", *map(_figure, self._worst), class_="gallery")
        mistakes = panel(f"Among {description}", note(text if self._worst else "None."), figures)
        write_page(path, TITLE, [tag("header", tag("h1", TITLE), tag("p", sharing)), mistakes])


def _figure(mistake: _Mistake) -> Html:
    label, guess = mistake.label, mistake.guess
    picture = image(_thumbnail(mistake.pixels), "png", f"{label}, taken for {guess}")
    answer = tag("span", "taken for ", tag("bdi", guess), f", {mistake.probability:.0%}")
    return tag("figure", picture, tag("figcaption", tag("bdi", label), answer))


def _thumbnail(pixels: np.ndarray) -> bytes:
    picture = Image.fromarray(pixels.squeeze(-1) if pixels.shape[-1] == 1 else pixels)
    picture.thumbnail((THUMBNAIL_SIZE, THUMBNAIL_SIZE))
    picture.save(stream := io.BytesIO(), "PNG")
    return stream.getvalue()
