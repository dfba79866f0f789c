"""Reads a folder of images by class, with or without train and test subfolders."""

import dataclasses
import os
import unicodedata
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
from PIL import Image

from keras_prunetrain.data.decode import open_image
from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.source import Source, Split

_JPEG_EXTENSIONS = (".jpg", ".jpeg", ".jpe", ".jfif")
_EXTENSIONS = (*_JPEG_EXTENSIONS, ".png", ".bmp", ".webp", ".gif", ".tif", ".tiff", ".ppm", ".pgm")
_SYSTEM_NAMES = {
    "$recycle.bin",
    "@eadir",
    "__macosx",
    "__pycache__",
    "desktop.ini",
    "icon\r",
    "lost+found",
    "system volume information",
    "thumbs.db",
}
_TRAIN_NAMES = ("train", "training")
_TEST_NAMES = ("test", "testing", "val", "valid", "validation")
_LAYOUT = "Put each class's images in a subfolder named after the class."


@dataclasses.dataclass(frozen=True)
class _Files:
    paths: list[str]

    def open(self, index: int) -> AbstractContextManager[Image.Image]:
        return open_image(self.paths[index], self.paths[index])


def read_folder(root: Path) -> Source:
    train_folder, test_folder = _find_splits(root)
    classes = _subfolders(train_folder)
    if not classes:
        raise DataError(f"The folder {train_folder} has no class subfolders. {_LAYOUT}")
    ignored: list[str] = []
    train, test = _read_split(train_folder, classes, ignored), None
    if test_folder is not None:
        test_classes = _subfolders(test_folder)
        if test_classes.keys() != classes.keys():
            raise DataError(
                f"The classes differ between {train_folder} and {test_folder}. "
                f"Only in {train_folder.name}: {listing(sorted(classes.keys() - test_classes))}. "
                f"Only in {test_folder.name}: {listing(sorted(test_classes.keys() - classes))}. "
                "Give both the same class subfolders."
            )
        test = _read_split(test_folder, test_classes, ignored)
    if train_folder != root:
        ignored += [e.path for e in _entries(root) if Path(e) not in (train_folder, test_folder)]
    names = (os.path.relpath(path, root) for path in ignored)
    return Source(
        f"Folder {root}",
        tuple(classes),
        train,
        test,
        f"from {test_folder.name}/" if test_folder else "",
        trusted=False,
        note=f"not used: {listing(names, 3)}" if ignored else "",
    )


def _find_splits(root: Path) -> tuple[Path, Path | None]:
    """Returns the folders that hold the training classes and the held-out ones."""
    folders = {name.lower(): path for name, path in _subfolders(root).items()}
    trains = [folders[name] for name in _TRAIN_NAMES if name in folders]
    tests = [folders[name] for name in _TEST_NAMES if name in folders]
    labelled_tests = [folder for folder in tests if _subfolders(folder)]
    if trains and (_subfolders(trains[0]) or tests or len(folders) == 1):
        # A test folder of loose images has no labels, so it can't be used.
        return trains[0], labelled_tests[0] if labelled_tests else None
    if labelled_tests:
        raise DataError(
            f"The folder {root} has the split {labelled_tests[0].name}/ but no train/. "
            "Put the training classes in a subfolder named train."
        )
    return root, None  # A "train" of loose images beside "bus" and "car" is a class.


def _read_split(folder: Path, classes: dict[str, Path], ignored: list[str]) -> Split:
    ignored += [entry.path for entry in _entries(folder) if not entry.is_dir()]
    paths: list[str] = []
    counts = []
    for name, class_folder in classes.items():
        before = len(paths)
        for path in _walk(class_folder, frozenset({folder.resolve()})):
            (paths if path.lower().endswith(_EXTENSIONS) else ignored).append(path)
        if len(paths) == before:
            raise DataError(
                f"The class {name!r} is empty: {class_folder} has no images "
                f"({' '.join(_EXTENSIONS)}). Add some or remove the folder."
            )
        counts.append(len(paths) - before)
    return Split.whole(_Files(paths), np.repeat(np.arange(len(counts)), counts))


def _walk(folder: Path, ancestors: frozenset[Path]) -> Iterator[str]:
    """The files at any depth. Links are followed, except back up the tree."""
    real = folder.resolve()
    if real in ancestors:
        return
    for entry in _entries(folder):
        if entry.is_dir():
            yield from _walk(Path(entry), ancestors | {real})
        else:
            yield entry.path


def _subfolders(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for entry in _entries(folder):
        if entry.is_dir() and found.setdefault(_name(entry), Path(entry)) != Path(entry):
            raise DataError(
                f"Two subfolders of {folder} are both named {_name(entry)!r}, with the accents "
                "encoded differently. Merge them."
            )
    return found


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    """What the user sees in a folder, in the same order on every system."""
    with os.scandir(folder) as entries:
        visible = [e for e in entries if e.name[0] != "." and e.name.lower() not in _SYSTEM_NAMES]
    return sorted(visible, key=_name)


def _name(entry: os.DirEntry[str]) -> str:
    # macOS stores an accented letter as two characters, and other systems as one.
    return unicodedata.normalize("NFC", os.fsencode(entry.name).decode(errors="backslashreplace"))
