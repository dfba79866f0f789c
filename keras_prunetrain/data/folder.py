"""Reads a folder of images by class, with or without train and test subfolders."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.files import (
    EXTENSIONS,
    Files,
    entries,
    is_image,
    subfolders,
    walk,
    warn_of_unread_photos,
)
from keras_prunetrain.data.label_table import read_tables, tables_in
from keras_prunetrain.data.side_tables import held_out_by_tables, without_held_out
from keras_prunetrain.data.source import Source, Split
from keras_prunetrain.data.split_names import HELD_OUT, is_container, plain_role, roles

_LAYOUT = (
    "Put each class's images in a subfolder named after the class, or put a CSV file with a column "
    "of file names and a column `label` beside the images."
)


def read_folder(root: Path) -> Source:
    if (tables := tables_in(root)) and not _has_classes(root):
        return read_tables(root, tables)
    if (inner := _unwrapped(root)) != root:
        return read_folder(inner)
    if not _has_classes(root) and (inner_tables := _tables_below(root)):
        return read_tables(root, inner_tables)
    train_folder, test_folder = _find_splits(root)
    classes = subfolders(train_folder)
    if not classes:
        raise DataError(f"The folder {train_folder} has no class subfolders. {_LAYOUT}")
    held_out = held_out_by_tables(root, tables, list(classes.values())) if tables else {}
    if train_folder == root and (splits := _splits_within_classes(classes)):
        return without_held_out(_read_splits_within_classes(root, classes, splits), held_out)
    ignored = _loose_files(train_folder)
    train, test = _read_split(train_folder, classes, classes, ignored), None
    _check_no_class_is_empty(train, classes)
    if test_folder is not None:
        test_classes = subfolders(test_folder)
        if unseen := sorted(test_classes.keys() - classes):
            raise DataError(
                f"{test_folder} has classes that {train_folder} lacks. "
                f"Only in {train_folder.name}: {listing(sorted(classes.keys() - test_classes))}. "
                f"Only in {test_folder.name}: {listing(unseen)}. "
                "Spell them alike, add training images, or remove those folders."
            )
        ignored += _loose_files(test_folder)
        test = _read_split(test_folder, classes, test_classes, ignored)
        if not len(test):
            raise DataError(f"The split {test_folder} has no images. Add some or remove it.")
    if train_folder == root:
        _warn_if_splits(root, classes)
    else:
        used = [folder for folder in (train_folder, test_folder) if folder is not None]
        ignored += [e.path for e in entries(root) if not any(f.is_relative_to(e) for f in used)]
    origin = f"from {test_folder.name}/" if test_folder else ""
    if held_out:
        ignored = [path for path in ignored if Path(path) not in tables]
    return without_held_out(_source(root, classes, train, test, origin, ignored), held_out)


def _tables_below(folder: Path) -> list[Path]:
    """Those in the folders of splits, or in one such as `labels`."""
    inner = subfolders(folder)
    named = [x for name, x in inner.items() if is_container(name) or name in roles(list(inner))]
    named = [x for x in named if not folder.resolve().is_relative_to(x.resolve())]
    return [table for x in named for table in tables_in(x) or _tables_below(x)]


def _source(
    root: Path,
    classes: dict[str, Path],
    train: Split,
    test: Split | None,
    origin: str,
    ignored: list[str],
) -> Source:
    warn_of_unread_photos(root, ignored)
    names = (os.path.relpath(path, root) for path in ignored)
    note = f"not used: {listing(names, 3)}" if ignored else ""
    return Source(f"Folder {root}", tuple(classes), train, test, origin, trusted=False, note=note)


def _splits_within_classes(classes: dict[str, Path]) -> dict[str, dict[str, Path]]:
    """For the layout CLASS/train beside CLASS/test: by role, each class's folder."""
    found: dict[str, dict[str, Path]] = {}
    for name, folder in classes.items():
        for inner, path in subfolders(folder).items():
            role = plain_role(inner)
            if role is None or found.setdefault(role, {}).setdefault(name, path) != path:
                return {}
    is_split = found.get("train", {}).keys() == classes.keys() and found.keys() & HELD_OUT
    return found if is_split else {}


def _read_splits_within_classes(
    root: Path, classes: dict[str, Path], splits: dict[str, dict[str, Path]]
) -> Source:
    role = next(role for role in HELD_OUT if role in splits)
    ignored = [path for folder in (root, *classes.values()) for path in _loose_files(folder)]
    train, test = (_read_split(root, classes, splits[r], ignored) for r in ("train", role))
    _check_no_class_is_empty(train, splits["train"])
    ignored += [str(f) for r in splits if r not in ("train", role) for f in splits[r].values()]
    return _source(root, classes, train, test or None, f"each class's {role} folder", ignored)


def _unwrapped(folder: Path) -> Path:
    """Unpacking an archive often leaves a folder whose only content is a further folder."""
    inner = list(subfolders(folder).values())
    if len(inner) != 1 or any(is_image(entry.name) for entry in entries(folder)):
        return folder
    is_wrapper = subfolders(inner[0]) or tables_in(inner[0]) or inner[0].name == folder.name
    return inner[0] if is_wrapper else folder


def _split_folders(root: Path) -> dict[str, list[Path]]:
    """The subfolders that are named like splits, by role, less any levels that only wrap."""
    folders, found = subfolders(root), dict[str, list[Path]]()
    for name, role in roles(list(folders)).items():
        folder = folders[name]
        while (inner := _unwrapped(folder)) != folder:
            if inner.name != folder.name and not is_container(inner.name):
                break
            folder = inner
        found.setdefault(role, []).append(folder)
    return found


def _is_labelled(folder: Path) -> bool:
    """Loose images have no labels, nor have those in one subfolder such as `unknown`."""
    return any(not is_container(name) for name in subfolders(folder))


def _has_classes(root: Path) -> bool:
    splits = _split_folders(root)
    folder = splits["train"][0] if "train" in splits else root
    return sum(not is_container(name) for name in subfolders(folder)) > 1


def _find_splits(root: Path) -> tuple[Path, Path | None]:
    """Returns the folders that hold the training classes and the held-out ones."""
    splits = _split_folders(root)
    trains = splits.get("train", [])
    tests = [folder for role in HELD_OUT for folder in splits.get(role, [])]
    labelled_tests = list(filter(_is_labelled, tests))
    if trains and (subfolders(trains[0]) or tests or len(subfolders(root)) == 1):
        if len(labelled := list(filter(_is_labelled, trains))) > 1:
            raise DataError(
                f"The folder {root} has several training splits: "
                f"{listing(folder.name for folder in labelled)}. Merge them, or move all but one."
            )
        return (labelled or trains)[0], labelled_tests[0] if labelled_tests else None
    if labelled_tests:
        raise DataError(
            f"The folder {root} has the split {labelled_tests[0].name}/ but no train/. "
            "Put the training classes in a subfolder named train."
        )
    return root, None  # A "train" of loose images beside "bus" and "car" is a class.


def _warn_if_splits(root: Path, classes: dict[str, Path]) -> None:
    inner = [tuple(subfolders(folder)) for folder in classes.values()]
    if 1 < len(inner) <= 3 and len(set(inner)) == 1 and len(inner[0]) > 1:
        warnings.warn(
            f"The classes in {root} are taken to be {listing(classes)}, but each has the "
            f"subfolders {listing(inner[0], 3)}. If those are the classes, name the outer folders "
            "train and test.",
            stacklevel=2,
        )


def _loose_files(folder: Path) -> list[str]:
    return [entry.path for entry in entries(folder) if not entry.is_dir()]


def _read_split(
    parent: Path, classes: Iterable[str], folders: dict[str, Path], ignored: list[str]
) -> Split:
    """The images in `folders`, which may lack some of `classes`. Other files join `ignored`."""
    paths, labels = [], []
    for label, name in enumerate(classes):
        for path in walk(folders[name], frozenset({parent.resolve()})) if name in folders else ():
            if is_image(path):
                paths.append(path)
                labels.append(label)
            else:
                ignored.append(path)
    return Split.whole(Files(paths), np.array(labels, np.int32))


def _check_no_class_is_empty(train: Split, folders: dict[str, Path]) -> None:
    counts = np.bincount(train.labels, minlength=len(folders))
    for (name, folder), count in zip(folders.items(), counts, strict=True):
        if not count:
            raise DataError(
                f"The class {name!r} is empty: {folder} has no images ({' '.join(EXTENSIONS)}). "
                "Add some, convert them to JPEG or PNG, or remove the folder."
            )
