"""Random access to the encoded images in TFRecord files of `tf.train.Example`.

TensorFlow reads these files only from start to end. An index of where each image lies allows a
true shuffle with no buffer, and lets a worker read nothing but its own share. Building the index
seeks past the images, so it reads a small part of a large data set.
"""

import array
import dataclasses
import io
import os
import struct
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO

import numpy as np
from PIL import Image

from keras_prunetrain.data.decode import open_image
from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.source import Split


@dataclasses.dataclass(frozen=True)
class _Records:
    paths: list[str]
    places: np.ndarray  # A row of (file number, offset, length) for each image.

    def open(self, index: int) -> AbstractContextManager[Image.Image]:
        number, offset, length = self.places[index].tolist()
        with open(self.paths[number], "rb") as file:
            file.seek(offset)
            encoded = io.BytesIO(file.read(length))
        return open_image(encoded, f"at byte {offset} of {self.paths[number]}")

    def checksum(self, index: int) -> int:
        # A prepared version of a data set never changes, so the encoded length is enough.
        return int(self.places[index, 2])


def index_records(paths: list[str], image_key: str, label_key: str) -> Split:
    rows = array.array("q")
    for number, path in enumerate(paths):
        try:
            for offset, length, label in _scan(path, image_key.encode(), label_key.encode()):
                rows.extend((number, offset, length, label))
        except (OSError, ValueError, LookupError, OverflowError, struct.error) as error:
            raise DataError(
                f"{path} is missing or damaged ({error}). Delete its folder and prepare the "
                "data set again."
            ) from error
    table = np.array(rows, np.int64).reshape(-1, 4)
    return Split.whole(_Records(paths, table[:, :3]), table[:, 3])


def _scan(path: str, image_key: bytes, label_key: bytes) -> Iterator[tuple[int, int, int]]:
    """Yields each record's (image offset, image length, label)."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        # A record is its length (8 bytes), a checksum (4), the Example, and a checksum (4).
        while header := file.read(12):
            end = file.tell() + struct.unpack("<Q4x", header)[0]
            if end + 4 > size:
                raise ValueError("it ends in the middle of a record")
            features: dict[bytes, tuple[int, ...]] = {}
            _enter(file)  # Example.features
            while file.tell() < end:
                _enter(file)  # An entry of the map: a key, then a Feature.
                key = file.read(_enter(file))
                length = _enter(file)
                following = file.tell() + length
                if key in (image_key, label_key):
                    _enter(file)  # The Feature's list of bytes or of packed integers.
                    length = _enter(file)
                    features[key] = (file.tell(), length) if key == image_key else (_varint(file),)
                file.seek(following)
            label = features[label_key][0]
            # "No label" is -1, which protocol buffers store as an unsigned number.
            yield features[image_key][0], features[image_key][1], label if label < 2**31 else -1
            file.seek(end + 4)


def _enter(file: IO[bytes]) -> int:
    """Steps into a length-delimited protocol-buffer field, and returns its length."""
    if file.read(1)[0] & 7 != 2:
        raise ValueError("a record is not a tf.train.Example")
    return _varint(file)


def _varint(file: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = file.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            break
    return value
