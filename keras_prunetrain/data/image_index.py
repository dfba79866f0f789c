"""Finding the image that a cell of a table names."""

import os
import re
import unicodedata
from pathlib import Path

from keras_prunetrain.data.errors import DataError, listing
from keras_prunetrain.data.files import is_image, walk
from keras_prunetrain.data.split_names import role_of


class ImageIndex:
    """The images under `root`, by name. A cell may leave out the folders and the extension.

    Attributes:
        parts: For each image's path, its folders below `root` and then its name.
        other_files: The paths of all else.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        files = list(walk(root))
        self.other_files = [path for path in files if not is_image(path)]
        self.parts = {path: _parts(os.path.relpath(path, root)) for path in filter(is_image, files)}
        self._folders = {name for parts in self.parts.values() for name in parts[:-1]}
        # Each image is listed under every ending of its path, so that a look-up is one step
        # however many folders have a file of that name.
        self._by_ending: dict[tuple[str, ...], list[str]] = {}
        for path, parts in self.parts.items():
            for ending in _endings(parts):
                self._by_ending.setdefault(ending, []).append(path)
        self._found: dict[tuple[tuple[str, ...], str | None, str], dict[str | None, list[str]]] = {}

    def __len__(self) -> int:
        return len(self.parts)

    def __contains__(self, cell: str) -> bool:
        return (_stem(_parts(cell)[-1]),) in self._by_ending

    def candidates(self, cell: str, role: str | None) -> list[str]:
        """The images of that name in the cell's folders; of several, those in `role`'s folder."""
        wanted = _parts(cell)
        ending = next((ending for ending in _endings(wanted) if ending in self._by_ending), None)
        if ending is None:
            return []
        key = ending, role, wanted[-1]
        if key not in self._found:
            likeliest = self._likeliest(self._by_ending[ending], role, wanted[-1])
            by_folder = self._found[key] = {None: likeliest}
            for path in likeliest:
                for name in set(self.parts[path][:-1]):
                    by_folder.setdefault(name, []).append(path)
        # A missing test/1.png is not train/1.png. Folders that aren't here are another machine's.
        folder = wanted[-2] if len(wanted) > 1 and wanted[-2] in self._folders else None
        return self._found[key].get(folder, [])

    def with_folder(self, cell: str, role: str, label: str) -> str:
        """`1.png` labelled `cat` is cat/1.png, where that is one of several candidates."""
        parts = _parts(cell)
        is_unclear = len(parts) == 1 and len(self.candidates(cell, role)) > 1
        is_there = (label, _stem(parts[-1])) in self._by_ending
        return f"{label}/{cell}" if is_unclear and is_there else cell

    def find(self, cell: str, role: str | None, where: str) -> str:
        """The only candidate. `where` starts the error if there are none or several."""
        if not cell:
            raise DataError(f"{where}: the row names no image. Add its name or remove the row.")
        found = self.candidates(cell, role)
        if not found:
            raise DataError(
                f"{where}: there is no image {cell!r} in {self.root}. Add it or remove the row."
            )
        if len(found) > 1:
            raise DataError(
                f"{where}: {cell!r} could be {listing(found, 3)}. Give its path in the table."
            )
        return found[0]

    def _likeliest(self, paths: list[str], role: str | None, wanted: str) -> list[str]:
        def likeness(path: str) -> tuple[bool, bool]:
            *folders, name = self.parts[path]
            in_split = role is not None and role in map(role_of, folders)
            return in_split, wanted in (name, os.path.splitext(name)[0])

        if len(paths) == 1:
            return paths
        best = max(map(likeness, paths))
        return [path for path in paths if likeness(path) == best]


def _parts(path: str) -> tuple[str, ...]:
    return tuple(re.split(r"[\\/]+", unicodedata.normalize("NFC", path)))


def _endings(parts: tuple[str, ...]) -> list[tuple[str, ...]]:
    """For a/b/1.png: (a, b, 1), (b, 1) and (1,)."""
    stem = _stem(parts[-1])
    return [(*parts[start:-1], stem) for start in range(len(parts))]


def _stem(name: str) -> str:
    stem = (os.path.splitext(name)[0] if is_image(name) else name).casefold()
    # A spreadsheet takes 007 for a number.
    number = re.fullmatch(r"(\d+)(\.0+)?", stem)
    return number[1].lstrip("0") or "0" if number else stem
