"""What every reader returns: labelled images that can be opened one at a time, in any order."""

import dataclasses
import zlib
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np
from PIL import Image


class Images(Protocol):
    """Random access to images, from any thread."""

    def open(self, index: int) -> AbstractContextManager[Image.Image]:
        """Opens an image. Decoding waits until its pixels are used."""

    def checksum(self, index: int) -> int:
        """A 32-bit number that changes with the image's content, but not with its name or date."""


@dataclasses.dataclass(frozen=True)
class ArrayImages:
    """Images in an (N, height, width, channels) array. `scale` takes its values to 0-255."""

    array: np.ndarray
    scale: float = 1.0

    def open(self, index: int) -> AbstractContextManager[Image.Image]:
        pixels = self.array[index]
        if pixels.dtype != np.uint8 or self.scale != 1:
            pixels = np.rint(pixels.astype(np.float32) * self.scale).astype(np.uint8)
        return nullcontext(Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels))

    def checksum(self, index: int) -> int:
        return zlib.crc32(self.array[index].tobytes())


@dataclasses.dataclass(frozen=True)
class Split:
    """Some of `images`: example `i` is image `indices[i]`, of class `labels[i]`."""

    images: Images
    indices: np.ndarray
    labels: np.ndarray

    @classmethod
    def whole(cls, images: Images, labels: np.ndarray) -> "Split":
        return cls(images, np.arange(len(labels)), np.asarray(labels, np.int32))

    def __len__(self) -> int:
        return len(self.labels)

    def open(self, position: int) -> AbstractContextManager[Image.Image]:
        return self.images.open(int(self.indices[position]))

    def checksums(self) -> np.ndarray:
        return np.fromiter(map(self.images.checksum, self.indices.tolist()), np.uint32, len(self))

    def select(self, positions: np.ndarray) -> "Split":
        return Split(self.images, self.indices[positions], self.labels[positions])


@dataclasses.dataclass(frozen=True)
class Source:
    """A data set as it was found, before any resizing or holding out.

    Args:
        name: What to call it in messages.
        class_names: The name of each label.
        train: The training split.
        test: The held-out split, if the data has one.
        test_origin: Where `test` comes from, in words.
        trusted: Whether the images are known to decode, so that they need no check.
        note: Anything else that the user should be told.
    """

    name: str
    class_names: tuple[str, ...]
    train: Split
    test: Split | None
    test_origin: str
    trusted: bool = True
    note: str = ""
