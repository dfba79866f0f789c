"""Reads the Fashion-MNIST sample that ships in the package. sample/README.md has its format."""

import importlib.resources
import lzma

import numpy as np

from keras_prunetrain.data.source import ArrayImages, Source, Split

_CLASS_NAMES = (
    "T-shirt/top",
    "Trouser",
    "Pullover",
    "Dress",
    "Coat",
    "Sandal",
    "Shirt",
    "Sneaker",
    "Bag",
    "Ankle boot",
)


def read_sample() -> Source:
    return Source(
        "Bundled Fashion-MNIST sample",
        _CLASS_NAMES,
        _read_split("train.xz"),
        _read_split("test.xz"),
        "from the official test split",
    )


def _read_split(name: str) -> Split:
    file = importlib.resources.files("keras_prunetrain.data") / "sample" / name
    stored = np.frombuffer(lzma.decompress(file.read_bytes()), np.uint8)
    # (class, image, column, row) becomes (image, class, row, column): the classes take turns.
    images = stored.reshape(10, -1, 28, 28).transpose(1, 0, 3, 2).reshape(-1, 28, 28, 1)
    return Split.whole(ArrayImages(images), np.arange(len(images)) % 10)
