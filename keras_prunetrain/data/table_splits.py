"""Which split a row of a table belongs to, by its columns or by its image's folders."""

import re
from collections import defaultdict

from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.image_index import ImageIndex
from keras_prunetrain.data.split_names import HELD_OUT, plain_role, role_of, roles
from keras_prunetrain.data.table import Table

_SPLIT_TITLE = re.compile(r"(.+ )?(split|partition)( name)?")
# These may also say where an image came from, so their values decide.
_POSSIBLE_TITLES = ("set", "subset", "data set", "dataset", "usage", "phase", "stage", "fold")
# Spreadsheets translate TRUE and FALSE.
_TRUE = {"true", "t", "yes", "y", "1", "x", "wahr", "vrai", "verdadero", "vero", "waar"}
_FALSE = {"false", "f", "no", "n", "0", "", "falsch", "faux", "falso", "onwaar"}


def split_columns(table: Table) -> dict[int, dict[int, str | None]]:
    """For each column about splits, what it says of each line: "test", "not test" or nothing."""
    found = {}
    for column in range(table.width):
        if column not in (table.files, table.labels):
            cells = {line: row[column] for line, row in table.rows.items()}
            read = _marked_roles(table, column, cells) or _named_roles(table, column, cells)
            if read:
                found[column] = read
    return found


def row_role(by_columns: frozenset[str | None], by_name: str | None) -> str | None:
    """A row's columns say more than its file's name, and holding out wins over training."""
    for role in ("unlabelled", *HELD_OUT, "train"):
        if role in by_columns:
            return role
    if "not train" in by_columns and by_name not in HELD_OUT:
        return HELD_OUT[0]
    return by_name


def _marked_roles(table: Table, column: int, cells: dict[int, str]) -> dict[int, str | None]:
    """Reads a column of yes and no, such as `is_valid` or `is_training_image`."""
    title = table.titles[column]
    role = plain_role(re.sub(r"^(is ?|in |for )", "", title))
    is_question = title.startswith("is")
    # Without a column of labels, a bare `train` may be a one-hot class.
    if role not in ("train", *HELD_OUT) or not (is_question or table.labels is not None):
        return {}
    marks = {line: re.sub(r"[.,]0+$", "", cell.casefold()) for line, cell in cells.items()}
    if odd := next((line for line in marks if marks[line] not in _TRUE | _FALSE), None):
        if not is_question:
            return {}
        raise _unclear(table, column, odd, "true or false")
    return {line: role if mark in _TRUE else f"not {role}" for line, mark in marks.items()}


def _named_roles(table: Table, column: int, cells: dict[int, str]) -> dict[int, str | None]:
    """Reads a column with values such as `train` and `test`, under any title or none."""
    title, values = table.titles[column], set(cells.values()) - {""}
    role_by_value = {value: role_of(value) for value in values if title in _POSSIBLE_TITLES}
    if _SPLIT_TITLE.fullmatch(title):
        role_by_value = {value: role_of(value) for value in values}
    elif not any(role_by_value.values()):
        role_by_value = {value: plain_role(value) for value in values}
        if not all(role_by_value.values()) or set(role_by_value.values()) <= {"unlabelled"}:
            return {}
    # Where only the held-out rows are marked, the empty ones are the rest.
    empty_is_clear = "train" not in role_by_value.values()
    for line, cell in cells.items():
        if not (role_by_value[cell] if cell else empty_is_clear):
            raise _unclear(table, column, line, "train, val or test")
    return {line: role_by_value.get(cell) for line, cell in cells.items()}


def _unclear(table: Table, column: int, line: int, expected: str) -> DataError:
    return DataError(
        f"{table.at(line)}: {table.rows[line][column]!r} in the column "
        f"{table.column_name(column)!r} doesn't say which split the image is in. Write {expected}; "
        "or, if the column is about something else, rename or remove it."
    )


class FolderRoles:
    """The splits that the folders of an index stand for, as in train/1.png and test/2.png."""

    def __init__(self, index: ImageIndex) -> None:
        self._index = index
        children: dict[tuple[str, ...], set[str]] = defaultdict(set)
        for parts in index.parts.values():
            for depth, name in enumerate(parts[:-1]):
                children[parts[:depth]].add(name)
        self._roles = {parent: _sibling_roles(names) for parent, names in children.items()}
        # A split is one only beside other images: a lone folder named `dev` holds all the data.
        if len({self.of(path, "") for path in index.parts}) == 1:
            self._roles = defaultdict(dict)

    def of(self, path: str, label: str) -> str | None:
        """The role of the image's outermost folder that has one, and isn't named for its class."""
        parts = self._index.parts[path]
        for depth, name in enumerate(parts[:-1]):
            role = self._roles[parts[:depth]].get(name)
            if role in ("train", *HELD_OUT) and name.casefold() != label.casefold():
                return role
        return None


def _sibling_roles(names: set[str]) -> dict[str, str | None]:
    if "invalid" in map(str.casefold, names):  # Then `valid` is its opposite.
        return {}
    if len(names) > 1 and "train" in roles(list(names)).values():  # `test_stage2` beside `train`.
        return {name: role_of(name) for name in names}
    return {name: plain_role(name) for name in names}
