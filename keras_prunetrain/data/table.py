"""A CSV file that lists images, however a spreadsheet saved it."""

import csv
import io
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from keras_prunetrain.data.encodings import decode
from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.files import is_image
from keras_prunetrain.data.image_index import ImageIndex
from keras_prunetrain.data.split_names import words

_DELIMITERS = ",;\t|"
# So many rows decide on the delimiter and on the column of images.
_SAMPLE = 200
# In order of preference.
_LABEL_TITLES = (
    *("label", "labels", "label name", "class name", "class", "classes", "category", "target"),
    *("species", "breed", "diagnosis", "dx", "class id", "label id", "category id"),
)


@dataclass(frozen=True)
class Table:
    """All rows, and the header if there is one, are equally long.

    Attributes:
        rows: The trimmed cells, by line number.
        files: The column that names the images.
    """

    path: Path
    header: list[str]
    rows: dict[int, list[str]]
    files: int

    @cached_property
    def width(self) -> int:
        return len(next(iter(self.rows.values())))

    @cached_property
    def titles(self) -> list[str]:
        """Each column's name as lower-case words; empty if it has none."""
        return list(map(_title, self.header)) or [""] * self.width

    @cached_property
    def labels(self) -> int | None:
        """The column whose title says that it has the labels."""
        named = (self.titles.index(title) for title in _LABEL_TITLES if title in self.titles)
        return next((column for column in named if column != self.files), None)

    def at(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def column_name(self, column: int) -> str:
        return self.header[column] if self.titles[column] else f"column {column + 1}"


def _title(cell: str) -> str:
    return " ".join(words(cell))


def read_table(path: Path, index: ImageIndex) -> Table | None:
    """`None` if no column names any of the images in `index`."""
    text = unicodedata.normalize("NFC", decode(path.read_bytes(), path, DataError))
    choices = []
    for delimiter in _DELIMITERS:
        sample = list(_rows(text[:100_000], delimiter, path).values())[:_SAMPLE]
        for column in range(max(map(len, sample), default=0)):
            cells = {row[column] for row in sample if column < len(row) and row[column] in index}
            # Row numbers can match numbered images too; so prefer extensions, then a title.
            has_title = column < len(sample[0]) and bool(sample[0][column])
            rank = len(cells) + sum(map(is_image, cells)), has_title, max(map(len, sample))
            choices += [(rank, -column, delimiter)] if cells else []
    if not choices:
        return None
    _, files, delimiter = max(choices)
    rows = _rows(text, delimiter, path)
    _check_quotes(path, rows, delimiter, -files, index)
    return _shaped(path, rows, -files, index)


def _rows(text: str, delimiter: str, path: Path) -> dict[int, list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. Save it as CSV again.") from None
    return {line: row for line, row in rows if any(row)}


def _check_quotes(
    path: Path, rows: dict[int, list[str]], delimiter: str, files: int, index: ImageIndex
) -> None:
    """A quote that is never closed would take the rows after it into its cell."""
    for last, row in rows.items():
        swallowed = [line.split(delimiter) for cell in row for line in cell.split("\n")[1:]]
        if any(len(cells) > max(files, 1) and cells[files].strip() in index for cells in swallowed):
            raise DataError(
                f"{path}, line {last - len(swallowed)}: a quote is opened and not closed on that "
                "line, so the next rows are part of its cell. Close or remove it."
            )


def _shaped(path: Path, rows: dict[int, list[str]], files: int, index: ImageIndex) -> Table:
    def names_image(row: list[str]) -> bool:
        return files < len(row) and (row[files] in index or is_image(row[files]))

    first = next(line for line, row in rows.items() if names_image(row))
    above = [row for line, row in rows.items() if line < first and sum(map(bool, row)) > 1]
    # An export may put rows of its own details above the header.
    titled = [row for row in above if any(_title(cell) in _LABEL_TITLES for cell in row)]
    header = (titled or above)[0] if above else []
    start = next((line + 1 for line, row in rows.items() if row is header), first)
    body = {line: row for line, row in rows.items() if line >= start and row != header}
    width = max(len(header), *map(len, body.values()))
    for line, row in body.items():
        if header and any(row[len(header) :]):
            raise DataError(
                f"{path}, line {line}: the row has more cells than the header. Put quotes round a "
                "value that has the separator in it."
            )
        row += [""] * (width - len(row))
    return Table(path, header and header + [""] * (width - len(header)), body, files)
