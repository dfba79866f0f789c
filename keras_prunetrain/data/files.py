"""Image files and folders, as the user sees them."""

import dataclasses
import os
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from PIL import Image

from keras_prunetrain.data.decode import has_image_content, open_image
from keras_prunetrain.data.errors import DataError, listing

EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".heic", ".heif", ".hif", ".avif", ".png", ".bmp"),
    *(".webp", ".gif", ".tif", ".tiff", ".ppm", ".pgm"),
)
# Cameras' raw files and other pictures that aren't read. Many raw files pass for a TIFF, of which
# Pillow would read only the preview.
_OTHER_FORMATS = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dng", ".erf", ".gpr", ".iiq", ".mrw", ".nef"),
    *(".nrw", ".orf", ".pef", ".raf", ".raw", ".rw2", ".rwl", ".sr2", ".srf", ".srw", ".x3f"),
    *(".avifs", ".bpg", ".dcm", ".dds", ".dicom", ".exr", ".fits", ".hdr", ".heics", ".ico"),
    *(".j2k", ".jp2", ".jpf", ".jpx", ".jxl", ".jxr", ".livp", ".pcx", ".psd", ".qoi", ".svg"),
    *(".tga", ".wdp", ".xcf"),
)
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
        return open_file(self.paths[index])

    def checksum(self, index: int) -> int:
        return zlib.crc32(Path(self.paths[index]).read_bytes())


def open_file(path: str) -> AbstractContextManager[Image.Image]:
    if path.lower().endswith(_OTHER_FORMATS):
        raise DataError(
            f"Can't read the image {path}: its format is not supported. Convert it to JPEG or PNG."
        )
    return open_image(path, path)


def is_image(name: str) -> bool:
    """Whether the name has the extension of a format that is read."""
    return name.lower().endswith(EXTENSIONS)


def looks_like_photo(path: str) -> bool:
    """By its extension, read or not, or else by its first bytes."""
    return path.lower().endswith(EXTENSIONS + _OTHER_FORMATS) or has_image_content(path)


def warn_of_unread_photos(root: Path, unread: list[str]) -> None:
    if photos := [os.path.relpath(path, root) for path in unread if looks_like_photo(path)]:
        warnings.warn(
            f"{len(photos):,} of the pictures in {root} won't be used: {listing(photos)}. An image "
            f"needs a class, and one of the extensions {' '.join(EXTENSIONS)}. Move, rename or "
            "convert them.",
            stacklevel=2,
        )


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
