"""Reads images whose labels are in CSV files beside them."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.files import Files, entries
from keras_prunetrain.data.image_index import ImageIndex
from keras_prunetrain.data.source import Source, Split
from keras_prunetrain.data.split_names import HELD_OUT, role_of, words
from keras_prunetrain.data.table import Table, read_table

# In order of preference.
_LABEL_COLUMNS = (
    *("label", "labels", "label name", "class name", "class", "classes", "category", "target"),
    *("species", "breed", "diagnosis", "dx", "class id", "label id", "category id"),
)
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
_SPLIT_COLUMNS = ("split", "set", "subset", "partition", "data set", "dataset", "usage")


class _Example(NamedTuple):
    path: str
    label: str
    role: str
    where: str


class _NoLabels(DataError):
    """The table lists images, and nothing else."""


def is_table(name: str) -> bool:
    return name.lower().endswith((".csv", ".tsv"))


def tables_in(folder: Path) -> list[Path]:
    """Not a competition's sample submission, whose labels are made up."""
    paths = [Path(entry) for entry in entries(folder) if is_table(entry.name)]
    return [path for path in paths if role_of(path.stem) != "unlabelled"]


def read_tables(root: Path, paths: list[Path]) -> Source:
    index, examples, used, problems = ImageIndex(root), list[_Example](), [], []
    for path in paths:
        try:
            examples += _examples(read_table(path, index), index)
            used.append(path.name)
        except _NoLabels as error:
            problems.append(error)
    if not examples:
        raise problems[0] if problems else DataError(f"No row of {listing(used)} has a label.")
    examples = _without_repeats(examples)
    train = [example for example in examples if example.role == "train"]
    role = next((role for role in HELD_OUT if any(e.role == role for e in examples)), None)
    test = [example for example in examples if example.role == role]
    if not train:
        raise DataError(
            f"The labels in {listing(used)} are only for held-out images. Add a train.csv."
        )
    names = _class_names(train, test)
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


def _examples(table: Table | None, index: ImageIndex) -> list[_Example]:
    if table is None:
        raise _NoLabels(
            f"No CSV file in {index.root} has a column with the names of the images there. Add "
            "one, or put each class's images in a subfolder named after the class."
        )
    titles = [" ".join(words(title)) for title in table.header]
    splits = next((titles.index(name) for name in _SPLIT_COLUMNS if name in titles), None)
    if splits is not None and not all(role_of(row[splits]) for row in table.rows.values()):
        splits = None
    labels = _labels(table, titles, {table.files, splits})
    examples = []
    for (line, row), label in zip(table.rows.items(), labels, strict=True):
        where = f"{table.path}, line {line}"
        role = role_of(table.path.stem if splits is None else row[splits]) or "train"
        if role == "unlabelled" or (not label and role in HELD_OUT):
            continue
        path = index.find(row[table.files], role, where)
        if not label:
            raise DataError(
                f"{where}: {row[table.files]!r} has no label. Add it or remove the row."
            )
        # A spreadsheet may have turned whole numbers into 1.0.
        label = re.sub(r"^(-?\d+)[.,]0+$", r"\1", " ".join(label.split()))
        examples.append(_Example(path, label, role, where))
    return examples


def _labels(table: Table, titles: list[str], taken: set[int | None]) -> list[str]:
    rows = list(table.rows.values())
    columns = [i for i in range(len(rows[0])) if i not in taken and any(row[i] for row in rows)]
    named = [titles.index(name) for name in _LABEL_COLUMNS if name in titles]
    named = [i for i in named if i not in taken]
    if not named:  # Fractions are measurements.
        columns = [i for i in columns if not any(_FRACTION.fullmatch(row[i]) for row in rows)]
    if not named and len(columns) > 1:  # A column in which all differ only numbers the rows.
        columns = [i for i in columns if len({row[i] for row in rows}) < len(rows)]
    if named or len(columns) == 1:
        return [row[(named or columns)[0]] for row in rows]
    if not columns:
        raise _NoLabels(f"{table.path} lists images but no labels. Add a column `label`.")
    marks = [[re.sub(r"[.,]0+$", "", row[i]) for i in columns] for row in rows]
    if titles and all(Counter(row) == {"0": len(row) - 1, "1": 1} for row in marks):
        return [table.header[columns[row.index("1")]] for row in marks]
    found = [table.header[i] if titles else f"column {i + 1}" for i in columns]
    raise (_NoLabels if role_of(table.path.stem) in HELD_OUT else DataError)(
        f"{table.path} has several columns that could be the class: {listing(found)}. Name the "
        "right one `label` in a header row. An image can have only one class."
    )


def _without_repeats(examples: list[_Example]) -> list[_Example]:
    """In the order of their files, so that the order of the rows doesn't matter."""
    seen: dict[str, _Example] = {}
    for example in examples:
        first = seen.setdefault(example.path, example)
        if first.label != example.label:
            raise DataError(
                f"{example.where}: {Path(example.path).name} is {example.label!r}, but "
                f"{first.label!r} at {first.where}. An image can have only one class."
            )
        if first.role == "train":  # A table of all images may lie beside one of the held-out.
            seen[example.path] = example
    return sorted(seen.values())


def _class_names(train: list[_Example], test: list[_Example]) -> tuple[str, ...]:
    spellings: dict[str, _Example] = {}
    for example in train:
        first = spellings.setdefault(example.label.casefold(), example)
        if first.label != example.label:
            raise DataError(
                f"{example.where}: the class {example.label!r} is spelled {first.label!r} at "
                f"{first.where}. Use one spelling."
            )
    names = {example.label for example in train}
    if unseen := next((example for example in test if example.label not in names), None):
        raise DataError(
            f"{unseen.where}: the class {unseen.label!r} has no training images. Add some, or "
            "remove its rows."
        )
    are_numbers = all(re.fullmatch(r"-?\d+", name) for name in names)
    return tuple(sorted(names, key=int if are_numbers else str))
