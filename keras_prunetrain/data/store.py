"""Chooses the input shape, checks the images, and keeps them in memory if they are few."""

import concurrent.futures
import dataclasses
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
import tensorflow as tf
from PIL import Image

from keras_prunetrain.data.decode import (
    Framing,
    check_decodes,
    deep_colour_peak,
    deep_range,
    native_shape,
)
from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.source import ArrayImages, Split

MEMORY_LIMIT = 256 * 2**20  # Bytes of decoded pixels, both splits together.
MIXED_SIZE_LIMIT = 64
# Images that share one size keep it, up to this side. Larger ones come from a camera.
NATIVE_SIZE_LIMIT = 512
THREADS = min(os.cpu_count() or 1, 16)
PROGRESS_SECONDS = 20
_SAMPLE_IMAGES = 1024
_SAMPLE_VALUES = 2**25

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Sizes:
    """What is known of a data set before its images are fitted to a size.

    Attributes:
        uniform: The height and width, if all images have the same.
        median_side: The median of their shorter sides.
    """

    uniform: tuple[int, int] | None
    median_side: int
    classes: int


@dataclasses.dataclass(frozen=True)
class Store:
    """A split at the model's input shape. `pixels` holds all of it, or is None if it streams."""

    split: Split
    framing: Framing
    pixels: tf.Tensor | None

    def centre_crops(self, positions: np.ndarray) -> np.ndarray:
        """Reads the examples from their source."""
        batch = np.empty((len(positions), *self.framing.shape), np.uint8)
        for row, position in enumerate(positions):
            with self.split.open(position) as image:
                batch[row] = self.framing.centre_crop(image)
        return batch

    def random_crops(self, positions: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Reads a random window of each example, from the image at its full size."""
        batch = np.empty((len(positions), *self.framing.shape), np.uint8)
        for row, position in enumerate(positions):
            with self.split.open(position) as image:
                batch[row] = self.framing.random_crop(image, int(seeds[row]))
        return batch

    def statistics(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Each channel's mean and standard deviation, from a fixed sample of the images."""
        count = min(_SAMPLE_IMAGES, max(_SAMPLE_VALUES // math.prod(self.framing.shape), 8))
        positions = _sample(self.split, count)
        if self.pixels is None:
            sample = self.centre_crops(positions)
        else:
            sample = tf.gather(self.pixels, positions).numpy()
        channels = self.framing.shape[2]
        # Histograms keep this exact and small, however large the images are.
        shares = np.zeros((channels, 256))
        for image in sample:
            shares += [np.bincount(image[..., c].ravel(), minlength=256) for c in range(channels)]
        shares /= shares.sum(axis=1, keepdims=True)
        mean = (shares * np.arange(256)).sum(axis=1)
        std = np.sqrt((shares * (np.arange(256) - mean[:, None]) ** 2).sum(axis=1))
        # A constant channel must not make the model divide by zero.
        return tuple(mean.tolist()), tuple(np.maximum(std, 1.0).tolist())


def make_stores(
    train: Split, test: Split, trusted: bool, choose: Callable[[np.ndarray], Framing]
) -> tuple[Store, Store]:
    """Prepares both splits. Unless `trusted`, every image is decoded once, to find bad ones.

    `choose` gets the height, width and channels of the images.
    """
    shapes: list[np.ndarray] = [
        np.fromiter(
            _visit(split, _sample(split, _SAMPLE_IMAGES if trusted else len(split)), native_shape),
            np.dtype((np.int32, 3)),
        )
        for split in (train, test)
    ]
    if not trusted:
        _check_deep_colour(max(train, test, key=len))
    framing = choose(np.concatenate(shapes))
    in_memory = (len(train) + len(test)) * math.prod(framing.shape) <= MEMORY_LIMIT
    photos = bool(np.median(shapes[0][:, 0]) > 128)

    def make(split: Split) -> Store:
        everything = np.arange(len(split))
        threads = THREADS if photos else 1  # Small images only fight over the interpreter lock.
        if not in_memory:
            if not trusted:
                for _ in _visit(split, everything, check_decodes, threads):
                    pass
            return Store(split, framing, None)
        pixels = _ready_pixels(split, framing)
        if pixels is None:
            crops = _visit(split, everything, framing.centre_crop, threads)
            pixels = np.fromiter(crops, np.dtype((np.uint8, framing.shape)), len(split))
        with tf.device("CPU"):
            return Store(split, framing, tf.constant(pixels))

    return make(train), make(test)


def choose_framing(
    train: Split,
    classes: int,
    size_for: Callable[[Sizes], int | None],
    native_limit: int | None,
    shapes: np.ndarray,
) -> Framing:
    """Where `size_for` gives no size, a uniform one is kept, up to `native_limit`."""
    height, width, channels = int(shapes[0, 0]), int(shapes[0, 1]), int(shapes[:, 2].max())
    uniform = (height, width) if (shapes[:, :2] == (height, width)).all() else None
    median = int(np.median(shapes[:, :2].min(axis=1)))
    size, levels = size_for(Sizes(uniform, median, classes)), _levels(train) or Framing.levels
    if size is None and uniform and max(uniform) <= (native_limit or math.inf):
        return Framing((height, width, channels), levels=levels)
    size = size or min(median, MIXED_SIZE_LIMIT)
    # ImageNet's convention for photographs: resize to 256, keep the central 224.
    return Framing((size, size, channels), 0.875 if size >= 224 and not uniform else 1.0, levels)


def _levels(split: Split) -> tuple[float, float] | None:
    """Black and white for images of more than 8 bits, which seldom use their type's whole range.

    One scale serves all images, so that a dark one stays darker than a bright one.
    """
    ranges = [found for found in _visit(split, _sample(split, _SAMPLE_IMAGES), deep_range) if found]
    if not ranges:
        return None
    lows, highs, floats = zip(*ranges, strict=True)
    low, high = min(lows), max(highs)
    if low < 0 or (all(floats) and high > 0):
        return (0, 1) if low >= 0 and 0.5 < high <= 1 else (low, max(high, low + 1e-30))
    return 0, 2 ** max(8, math.ceil(math.log2(high + 1))) - 1


def _check_deep_colour(split: Split) -> None:
    """Refuses colour files that keep 10 or 12 bits in 16, whose upper 8 are all but black."""
    peaks = []
    for peak in _visit(split, _sample(split, _SAMPLE_IMAGES), deep_colour_peak):
        if peak is not None:
            if peak >= 16:
                return
            peaks.append(peak)
    if peaks:
        raise DataError(
            f"The colour images of 16 bits have no value above {256 * max(peaks) + 255:,} of "
            "65,535. Only their upper 8 bits can be read, which would leave them nearly black. "
            "Convert them to 8 bits, or scale them to the whole range."
        )


def _ready_pixels(split: Split, framing: Framing) -> np.ndarray | None:
    """The split's pixels, if its source holds them in their final form."""
    images = split.images
    if not isinstance(images, ArrayImages) or images.scale != 1 or framing.centre != 1:
        return None
    ready = images.array.dtype == np.uint8 and images.array.shape[1:] == framing.shape
    return images.array[split.indices] if ready else None


def _sample(split: Split, count: int) -> np.ndarray:
    return np.sort(np.random.RandomState(0).permutation(len(split))[:count])


def _visit(
    split: Split, positions: np.ndarray, function: Callable[[Image.Image], T], threads: int = 1
) -> Iterator[T]:
    """Applies `function` to the images in order, with a bounded number in flight."""

    def apply(position: int) -> T:
        with split.open(position) as image:
            return function(image)

    said = time.monotonic()
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        for start in range(0, len(positions), 256):
            if time.monotonic() - said >= PROGRESS_SECONDS:
                print(f"  {start:,} of {len(positions):,} images", file=sys.stderr, flush=True)
                said = time.monotonic()
            chunk: Iterable[int] = positions[start : start + 256]
            yield from pool.map(apply, chunk) if threads > 1 else map(apply, chunk)
