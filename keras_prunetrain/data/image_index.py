"""Finding the image that a cell of a table names."""

import os
import re
import unicodedata
from pathlib import Path

from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.files import is_image, walk
from keras_prunetrain.data.split_names import role_of


class ImageIndex:
    """The images under `root`, by name. A cell may leave out the folders and the extension."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._by_stem: dict[str, list[str]] = {}
        for path in filter(is_image, walk(root)):
            self._by_stem.setdefault(_stem(_parts(path)[-1]), []).append(path)

    def __len__(self) -> int:
        return sum(map(len, self._by_stem.values()))

    def __contains__(self, cell: str) -> bool:
        return _stem(_parts(cell)[-1]) in self._by_stem

    def find(self, cell: str, role: str, where: str) -> str:
        """Of several images with that name, the one in the cell's folders, or else the role's."""
        wanted = _parts(cell)
        found = self._by_stem.get(_stem(wanted[-1]), [])

        def likeness(path: str) -> tuple[int, bool, bool]:
            parts = _parts(os.path.relpath(path, self.root))
            shared = len(os.path.commonprefix([parts[-2::-1], wanted[-2::-1]]))
            exact = wanted[-1] in (parts[-1], os.path.splitext(parts[-1])[0])
            return shared, role in map(role_of, parts[:-1]), exact

        if len(found) > 1:
            best = max(map(likeness, found))
            found = [path for path in found if likeness(path) == best]
        if not found:
            raise DataError(
                f"{where}: there is no image {cell!r} in {self.root}. Add it or remove the row."
            )
        if len(found) > 1:
            raise DataError(
                f"{where}: {cell!r} could be {listing(found, 3)}. Give its path in the table."
            )
        return found[0]


def _parts(path: str) -> list[str]:
    return re.split(r"[\\/]", unicodedata.normalize("NFC", path))


def _stem(name: str) -> str:
    stem = (os.path.splitext(name)[0] if is_image(name) else name).casefold()
    # A spreadsheet takes 007 for a number.
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", stem)
