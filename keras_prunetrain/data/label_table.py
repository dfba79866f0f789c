"""Reads images whose labels are in CSV files beside them."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.files import Files, entries, warn_of_unread_photos
from keras_prunetrain.data.image_index import ImageIndex
from keras_prunetrain.data.source import Source, Split
from keras_prunetrain.data.split_names import HELD_OUT, role_of
from keras_prunetrain.data.table import Table, read_table
from keras_prunetrain.data.table_classes import class_names, clean_label
from keras_prunetrain.data.table_splits import FolderRoles, row_role, split_columns

_FRACTION_OR_DATE = re.compile(
    r"-?\d*[.,]0*[1-9]\d*|(\d{4}-\d\d?-\d\d?|\d\d?[./]\d\d?[./]\d{4})\b.*"
)
_NOTES_TITLE = re.compile(r"(remark|note|comment|description)s?")


class _Example(NamedTuple):
    """`role` is the split that the table gives, if any. `said` is from its columns about splits."""

    path: str
    label: str
    role: str | None
    where: str
    said: frozenset[str | None]


class _NoLabels(DataError):
    """The table lists images, and nothing else."""


def is_table(name: str) -> bool:
    return name.lower().endswith((".csv", ".tsv"))


def tables_in(folder: Path) -> list[Path]:
    """Not a competition's sample submission, whose labels are made up."""
    paths = [Path(entry) for entry in entries(folder) if is_table(entry.name)]
    return [path for path in paths if role_of(path.stem) != "unlabelled"]


def read_tables(root: Path, paths: list[Path]) -> Source:
    """The training split is empty if the tables label only held-out images."""
    index, examples, used, problems = ImageIndex(root), list[_Example](), [], []
    warn_of_unread_photos(root, index.other_files)
    listed: dict[str, str] = {}
    for path in paths:
        table = read_table(path, index)
        listed.update(_held_out_by_name(table, index) if table else {})
        try:
            examples += _examples(path, table, index)
            used.append(path.relative_to(root).as_posix())
        except _NoLabels as error:
            problems.append(error)
    if not examples:
        raise problems[0] if problems else DataError(f"No row of {listing(used)} has a label.")
    examples = _with_roles(_without_repeats(examples), FolderRoles(index), listed)
    train = [example for example in examples if example.role == "train"]
    role = next((role for role in HELD_OUT if any(e.role == role for e in examples)), None)
    test = [example for example in examples if example.role == role]
    names = class_names(*({e.label: e.where for e in reversed(some)} for some in (train, test)))
    numbers = {name: number for number, name in enumerate(names)}

    def split(some: list[_Example]) -> Split:
        return Split.whole(
            Files([e.path for e in some]), np.array([numbers[e.label] for e in some])
        )

    unused = len(index) - len(train) - len(test)
    return Source(
        f"Folder {root} with the labels in {listing(used)}",
        names,
        split(train),
        split(test) if test else None,
        f"its {role} rows",
        trusted=False,
        note=f"not used: {unused:,} other images" if unused else "",
    )


def _examples(source: Path, table: Table | None, index: ImageIndex) -> list[_Example]:
    if table is None:
        raise _NoLabels(
            f"{source} has no row that names an image in {index.root}. Add a row for each, or put "
            "each class's images in a subfolder named after the class."
        )
    splits, table_role = split_columns(table), _role_of(table, index)
    labels = _labels(table, {table.files, *splits})
    examples, seen = [], set()
    for (line, row), label in zip(table.rows.items(), labels, strict=True):
        where = table.at(line)
        said = frozenset(column[line] for column in splits.values())
        role = row_role(said, table_role)
        if role == "unlabelled" or (not label and role in HELD_OUT):
            continue
        cell = index.with_folder(row[table.files], role or "train", label)
        path = index.find(cell, role or "train", where)
        if role is None and path in seen:  # A second 1.png may be test/1.png, so it must be unique.
            index.find(cell, None, where)
        seen.add(path)
        examples.append(_Example(path, label, role, where, said))
    return examples


def _role_of(table: Table, index: ImageIndex) -> str | None:
    """The split that its own name says, or else that of a folder which it lies in."""
    names = table.path.stem, *table.path.relative_to(index.root).parts[:-1]
    return next(filter(None, map(role_of, names)), None)


def _held_out_by_name(table: Table, index: ImageIndex) -> dict[str, str]:
    """The images of a file such as test.csv, whose labels may be in another file."""
    role = _role_of(table, index)
    if role is None or role not in HELD_OUT:
        return {}
    found = (index.candidates(row[table.files], role) for row in table.rows.values())
    return {paths[0]: role for paths in found if len(paths) == 1}


def _labels(table: Table, taken: set[int]) -> list[str]:
    rows = list(table.rows.values())
    columns = [i for i in range(table.width) if i not in taken and any(row[i] for row in rows)]
    if table.labels is not None:
        return _label_column(table, table.labels)
    columns = [i for i in columns if not any(_FRACTION_OR_DATE.fullmatch(row[i]) for row in rows)]
    columns = [i for i in columns if not _NOTES_TITLE.fullmatch(table.titles[i])] or columns
    if len(columns) > 1:  # A column in which all differ only numbers the rows.
        columns = [i for i in columns if len({row[i] for row in rows}) < len(rows)]
    if len(columns) == 1:
        return _label_column(table, columns[0])
    if not columns:
        raise _NoLabels(f"{table.path} lists images but no labels. Add a column `label`.")
    marks = [[re.sub(r"[.,]0+$", "", row[i]) for i in columns] for row in rows]
    if table.header and all(set(row) <= {"0", "1"} for row in marks):
        return _one_hot_labels(table, [table.header[i] for i in columns], marks)
    raise (_NoLabels if role_of(table.path.stem) in HELD_OUT else DataError)(
        f"{table.path} has several columns that could be the class: "
        f"{listing(map(table.column_name, columns))}. Name the right one `label` in a header row. "
        "An image can have only one class."
    )


def _label_column(table: Table, column: int) -> list[str]:
    labels = [clean_label(row[column]) for row in table.rows.values()]
    known, title = set(labels) - {""}, table.titles[column]
    # Further labels spill into the next column, which has no title or one like `label 2`.
    if column + 1 not in (table.width, table.files) and (
        table.titles[column + 1].rstrip(" 0123456789") in ("", title)
    ):
        for (line, row), label in zip(table.rows.items(), labels, strict=True):
            if row[column + 1] in known - {label} and not row[column + 1].isdecimal():
                raise _several_labels(table, line, [label, row[column + 1]])
    if table.labels is None and title == "tags":
        uses = Counter(word for label in known for word in label.split())
        for line, label in zip(table.rows, labels, strict=True):
            if " " in label and any(uses[word] > 1 for word in label.split()):
                raise _several_labels(table, line, label.split())
    return labels


def _one_hot_labels(table: Table, names: list[str], marks: list[list[str]]) -> list[str]:
    labels = []
    for line, row in zip(table.rows, marks, strict=True):
        marked = [name for name, mark in zip(names, row, strict=True) if mark == "1"]
        if len(marked) > 1:
            raise _several_labels(table, line, marked)
        labels.append(marked[0] if marked else "")
    return labels


def _several_labels(table: Table, line: int, labels: list[str]) -> DataError:
    return DataError(
        f"{table.at(line)}: the row has several labels, {listing(labels)}, and an image "
        "can have only one class. Give that one in a column `label`."
    )


def _without_repeats(examples: list[_Example]) -> list[_Example]:
    """In the order of their files, so that the order of the rows doesn't matter."""
    seen: dict[str, _Example] = {}
    # A table of all images may lie beside one for each split.
    strength = (None, "train", *reversed(HELD_OUT)).index
    for example in examples:
        first = seen.setdefault(example.path, example)
        if first.label != example.label:
            raise DataError(
                f"{example.where}: {Path(example.path).name} is {example.label!r}, but "
                f"{first.label!r} at {first.where}. An image can have only one class."
            )
        if strength(example.role) > strength(first.role):
            seen[example.path] = example
    return [seen[path] for path in sorted(seen)]


def _with_roles(
    examples: list[_Example], folders: FolderRoles, listed: dict[str, str]
) -> list[_Example]:
    """Gives every example a split. `listed` has the roles from `_held_out_by_name`.

    Tables that hold some images out may divide the folders anew. Otherwise an image in test/ is
    held out, even if train.csv lists it.
    """
    divides = any(example.role in HELD_OUT for example in examples)
    settled = []
    for example in examples:
        path, label, role, where, said = example
        if role is None:
            role = folders.of(path, label) or listed.get(path)
        elif not divides:
            role = folders.of(path, label)
        if f"not {role}" in said:
            role = None
        if label:
            settled.append(example._replace(role=role or "train"))
        elif role not in HELD_OUT:
            raise DataError(f"{where}: {Path(path).name!r} has no label. Add it or remove the row.")
    return settled
