"""Image files and folders, as the user sees them."""

import dataclasses
import os
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from PIL import Image

from keras_prunetrain.data.decode import open_image
from keras_prunetrain.data.errors import DataError

_JPEG_EXTENSIONS = (".jpg", ".jpeg", ".jpe", ".jfif")
EXTENSIONS = (*_JPEG_EXTENSIONS, ".png", ".bmp", ".webp", ".gif", ".tif", ".tiff", ".ppm", ".pgm")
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


@dataclasses.dataclass(frozen=True)
class Files:
    paths: list[str]

    def open(self, index: int) -> AbstractContextManager[Image.Image]:
        return open_image(self.paths[index], self.paths[index])

    def checksum(self, index: int) -> int:
        return zlib.crc32(Path(self.paths[index]).read_bytes())


def is_image(name: str) -> bool:
    return name.lower().endswith(EXTENSIONS)


def walk(folder: Path, ancestors: frozenset[Path] = frozenset()) -> Iterator[str]:
    """The files at any depth. Links are followed, except back up the tree."""
    real = folder.resolve()
    if real in ancestors:
        return
    for entry in entries(folder):
        if entry.is_dir():
            yield from walk(Path(entry), ancestors | {real})
        else:
            yield entry.path


def subfolders(folder: Path) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for entry in entries(folder):
        if entry.is_dir() and found.setdefault(_name(entry), Path(entry)) != Path(entry):
            raise DataError(
                f"Two subfolders of {folder} are both named {_name(entry)!r}, with the accents "
                "encoded differently. Merge them."
            )
    return found


def entries(folder: Path) -> list[os.DirEntry[str]]:
    """What the user sees in a folder, in the same order on every system."""
    with os.scandir(folder) as entries:
        visible = [e for e in entries if e.name[0] != "." and e.name.lower() not in _SYSTEM_NAMES]
    return sorted(visible, key=_name)


def _name(entry: os.DirEntry[str]) -> str:
    # macOS stores an accented letter as two characters, and other systems as one.
    return unicodedata.normalize("NFC", os.fsencode(entry.name).decode(errors="backslashreplace"))
