"""One array of an .npz file, whose header is checked before anything is unpacked."""

import math
import shutil
import tempfile
import tokenize
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from keras_prunetrain.data import store
from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.limits import MAX_NPZ_HEADER_BYTES, MAX_NPZ_IMAGES
from keras_prunetrain.saving.files import writing


class StoredArray:
    """The array `key` of an open .npz file.

    Attributes:
        shape: As its header gives it.
        count: The length of its first axis.
    """

    def __init__(self, archive: zipfile.ZipFile, key: str) -> None:
        self.key, self._archive, self._info = key, archive, archive.getinfo(f"{key}.npy")
        with archive.open(self._info) as member:
            self.shape, self._fortran, self._dtype = self._read_header(member)
            self._offset = member.tell()
        self.count = self.shape[0] if self.shape else 1
        if self._dtype.hasobject:
            raise DataError(
                f"{key} holds pickled Python objects, which are unsafe to load. Save numbers or "
                "strings (`array.astype(str)`); for images of mixed sizes, use a folder."
            )
        self._bytes = math.prod(self.shape) * self._dtype.itemsize
        if min(self.shape, default=1) < 1 or not self._bytes:
            raise DataError(f"{key} is empty. Fill it or leave it out. Received: {self.shape}")
        if self._bytes != (stored := self._info.file_size - self._offset):
            raise DataError(
                f"{key} is damaged: its header gives the shape {self.shape}, or {self._bytes:,} "
                f"bytes, but it has {stored:,}. Save the file again."
            )
        if self.count > MAX_NPZ_IMAGES:
            raise DataError(
                f"{key} is past the limit of {MAX_NPZ_IMAGES:,} images. Received: {self.shape}"
            )

    def _read_header(self, member: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
        is_short = np.lib.format.read_magic(member) == (1, 0)
        start = member.tell()
        # NumPy would read a header of up to 4 GB before it checks the length.
        if int.from_bytes(member.read(2 if is_short else 4), "little") > MAX_NPZ_HEADER_BYTES:
            raise DataError(
                f"the header of {self.key} is past the limit of {MAX_NPZ_HEADER_BYTES:,} bytes. "
                "Save a plain array of numbers or strings."
            )
        member.seek(start)
        try:
            if is_short:
                return np.lib.format.read_array_header_1_0(member)
            return np.lib.format.read_array_header_2_0(member)
        except (tokenize.TokenError, SyntaxError, TypeError, LookupError, MemoryError) as error:
            raise ValueError(f"the header of {self.key} is damaged") from error

    def load(self, limit: float = math.inf) -> np.ndarray:
        """Reads the array, unless it has more than `limit` bytes."""
        if self._bytes > limit:
            raise DataError(
                f"{self.key} is past its limit of {limit:,} bytes. Give each image one whole "
                f"number or short name. Received: shape {self.shape} and dtype {self._dtype}"
            )
        with self._archive.open(self._info) as member:
            if self._bytes <= store.MEMORY_LIMIT:
                return np.lib.format.read_array(member, allow_pickle=False)
            member.seek(self._offset)
            return self._mapped(member)

    def _mapped(self, member: IO[bytes]) -> np.ndarray:
        """A zip member has no random access, so a large one is unpacked to disk and mapped."""
        folder = tempfile.gettempdir()
        if self._bytes > (free := shutil.disk_usage(folder).free):
            raise DataError(
                f"{self.key} unpacks to {self._bytes:,} bytes, and {folder} has only {free:,} "
                "free. Set TMPDIR to a folder with more room."
            )
        with writing(Path(folder)), tempfile.TemporaryFile() as file:
            shutil.copyfileobj(member, file)
            file.flush()
            return np.memmap(file, self._dtype, "r", 0, self.shape, "F" if self._fortran else "C")
