"""A CSV file that lists images, however a spreadsheet saved it."""

import csv
import io
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.files import is_image
from keras_prunetrain.data.image_index import ImageIndex
from keras_prunetrain.text import INVISIBLE, decode_text

_DELIMITERS = ",;\t|"
# So many rows decide on the delimiter and on the column of images.
_SAMPLE = 200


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


def read_table(path: Path, index: ImageIndex) -> Table | None:
    """`None` if no column names any of the images in `index`."""
    text = decode_text(path.read_bytes(), path, DataError)
    text = unicodedata.normalize("NFC", text).translate(INVISIBLE)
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
    return _shaped(path, _rows(text, delimiter, path), -files, index)


def _rows(text: str, delimiter: str, path: Path) -> dict[int, list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. Save it as CSV again.") from None
    return {line: row for line, row in rows if any(row)}


def _shaped(path: Path, rows: dict[int, list[str]], files: int, index: ImageIndex) -> Table:
    def names_image(row: list[str]) -> bool:
        return files < len(row) and (row[files] in index or is_image(row[files]))

    first = next(line for line, row in rows.items() if names_image(row))
    above = [row for line, row in rows.items() if line < first and sum(map(bool, row)) > 1]
    header = above[0] if above else []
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
