"""Asking a finished run about photos: `--predict`."""

import csv
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from keras_prunetrain.cli.finished import BATCH_SIZE, FinishedRun
from keras_prunetrain.data import DataError
from keras_prunetrain.data.files import EXTENSIONS, looks_like_photo, open_file, walk
from keras_prunetrain.text_table import text_table

# Where a spreadsheet would start a formula: at the start of a cell, and after each character that
# some spreadsheet takes for the end of one.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-+=@－＋＝＠])|^(?=[\t\r\n])""")


def photos_in(paths: list[str]) -> list[str]:
    """The files that are named, and all that look like photos in the folders that are."""
    if os.path.exists(whole := ",".join(paths)):  # A name with a comma in it.
        paths = [whole]
    found: list[str] = []
    for path in map(os.path.expanduser, paths):
        if not os.path.exists(path):
            raise DataError(
                f"--predict takes photos or folders. Received: {path}, which is missing"
            )
        found += filter(looks_like_photo, walk(Path(path))) if os.path.isdir(path) else [path]
    if not found:
        raise DataError(f"--predict found no images ({' '.join(EXTENSIONS)}) in {','.join(paths)}.")
    return found


def predict(run: FinishedRun, photos: list[str], as_csv: bool) -> None:
    """Prints each photo's class. One that can't be read is named, and the rest go on."""
    rows = [
        (os.fsencode(path).decode(errors="backslashreplace"), name, f"{chance:.4f}")
        for path, name, chance in _answers(run, photos)
    ]
    header = ("file", "class", "probability")
    if as_csv:
        rows = [(_path_cell(path), _text_cell(name), chance) for path, name, chance in rows]
        csv.writer(sys.stdout, lineterminator="\n").writerows([header, *rows])
    elif rows:
        print(text_table([header, *rows]))
    if len(rows) < len(photos):
        raise DataError(f"{len(photos) - len(rows):,} of {len(photos):,} images could not be read.")


def _text_cell(text: str) -> str:
    """An apostrophe makes a spreadsheet show a formula as text. A class such as -1 needs none."""
    return text if re.fullmatch(r"-[0-9]+(\.[0-9]+)?", text) else _FORMULA.sub("'", text)


def _path_cell(path: str) -> str:
    """Unlike an apostrophe, ./ leaves a path that still opens the file."""
    return _text_cell(f"./{path}" if _FORMULA.match(path) else path)


def _answers(run: FinishedRun, photos: list[str]) -> Iterator[tuple[str, str, float]]:
    for start in range(0, len(photos), BATCH_SIZE):
        batch = []
        for path in photos[start : start + BATCH_SIZE]:
            try:
                with open_file(path) as image:
                    batch.append((path, run.framing.centre_crop(image)))
            except DataError as error:
                warnings.warn(str(error), stacklevel=2)
        results = run.probabilities(np.stack([pixels for _, pixels in batch])) if batch else ()
        for (path, _), chances in zip(batch, results, strict=True):
            yield path, run.class_names[chances.argmax()], float(chances.max())
