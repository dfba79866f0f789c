"""Tables beside class folders. The folders give the classes, and a table may add splits."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np

from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.files import Files
from keras_prunetrain.data.image_index import ImageIndex
from keras_prunetrain.data.source import Source
from keras_prunetrain.data.split_names import HELD_OUT, role_of
from keras_prunetrain.data.table import Table, read_table
from keras_prunetrain.data.table_classes import clean_label
from keras_prunetrain.data.table_splits import row_role, split_columns


def held_out_by_tables(root: Path, paths: list[Path], classes: list[Path]) -> dict[str, str]:
    """The role of each image that the tables at `paths` keep out of training.

    Raises:
        DataError: If a table is unclear, or groups the images otherwise than `classes` do.
    """
    index, held_out = ImageIndex(root), dict[str, str]()
    for path in paths:
        try:
            table = read_table(path, index)
            marked = list(_held_out(table, index)) if table else []
        except DataError as error:
            raise DataError(f"{error} If the table gives no splits, move it away.") from error
        if table:
            _check_agrees(table, index, set(classes))
        for image, role in marked:
            held_out[image] = min(role, held_out.get(image, role), key=HELD_OUT.index)
    return held_out


def without_held_out(source: Source, held_out: dict[str, str]) -> Source:
    """Takes those images out of training. They are the held-out split, unless a folder is."""
    train = source.train
    roles = np.array([held_out.get(path, "train") for path in cast(Files, train.images).paths])
    role = next((role for role in HELD_OUT if role in roles), None)
    if role is None:
        return source
    kept = train.select(np.flatnonzero(roles == "train"))
    if lost := set(train.labels.tolist()) - set(kept.labels.tolist()):
        raise DataError(
            f"The tables of {source.name} hold out every image of the class "
            f"{source.class_names[min(lost)]!r}. Leave some for training."
        )
    unused = len(train) - len(kept)
    if source.test is None:
        test = train.select(np.flatnonzero(roles == role))
        source = dataclasses.replace(source, test=test, test_origin=f"its table's {role} rows")
        unused -= len(test)
    notes = source.note, f"not used: {unused:,} images that a table holds out" if unused else ""
    return dataclasses.replace(source, train=kept, note="; ".join(filter(None, notes)))


def _held_out(table: Table, index: ImageIndex) -> Iterator[tuple[str, str]]:
    columns, by_name = split_columns(table).values(), role_of(table.path.stem)
    for line, row in table.rows.items():
        role = row_role(frozenset(column[line] for column in columns), by_name)
        if role is None or role not in HELD_OUT:
            continue
        label = "" if table.labels is None else row[table.labels]
        cell = index.with_folder(row[table.files], role, label)
        if index.candidates(cell, role):
            yield index.find(cell, role, table.at(line)), role


def _check_agrees(table: Table, index: ImageIndex, classes: set[Path]) -> None:
    """Folders may be patients or days, with the real classes in the table."""
    column = table.labels
    if not table.header and table.width == 2 and not split_columns(table):
        column = 1 - table.files
    if column is None:
        return
    label_of: dict[Path, str] = {}
    folder_of: dict[str, Path] = {}
    for line, row in table.rows.items():
        found, label = index.candidates(row[table.files], "train"), clean_label(row[column])
        if len(found) != 1 or not (label := label.casefold()):
            continue
        folder = next((parent for parent in Path(found[0]).parents if parent in classes), None)
        if folder is None:
            continue
        if label_of.setdefault(folder, label) != label:
            cause = f"the images in {folder} have different labels"
        elif folder_of.setdefault(label, folder) != folder:
            cause = f"{folder} and {folder_of[label]} have the same label"
        else:
            continue
        raise DataError(
            f"{table.at(line)}: {cause}, so either the table or the folders give the classes. Give "
            f"{table.path} in place of {index.root} to use the table, or move it away to use the "
            "folders."
        )
