"""From an image of any format, mode and size to uint8 pixels of the model's input shape."""

import contextlib
import dataclasses
import math
import os
import random
import struct
from collections.abc import Iterator
from typing import IO

import numpy as np
import pillow_heif
from PIL import ExifTags, Image, UnidentifiedImageError

from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.limits import MAX_PHOTO_PIXELS, MAX_PIXELS

pillow_heif.register_heif_opener()
# Pillow's own limit lies below a phone's largest photos. `open_image` applies ours.
Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS and max(Image.MAX_IMAGE_PIXELS, MAX_PHOTO_PIXELS)

_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "GIF", "TIFF", "PPM", "AVIF", "HEIF")
_JPEG = ("JPEG", "MPO")
# What makes an image upright, for each EXIF orientation.
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


@contextlib.contextmanager
def open_image(file: str | IO[bytes], name: str) -> Iterator[Image.Image]:
    """Opens an image file. A failure to decode it inside the block becomes a `DataError`."""
    too_large = "The image {} is past the limit of {:,} pixels. Scale it down or remove it."
    try:
        with Image.open(file, formats=_FORMATS) as image:
            limit = MAX_PHOTO_PIXELS if image.format in (*_JPEG, "HEIF") else MAX_PIXELS
            if image.width * image.height > limit:
                raise DataError(
                    f"{too_large.format(name, limit)} Received: {image.width}x{image.height}"
                )
            yield image
    except DataError:
        raise
    except Image.DecompressionBombError as error:
        raise DataError(too_large.format(name, MAX_PHOTO_PIXELS)) from error
    except Exception as error:  # Each decoder has its own errors for a damaged file.
        unknown = isinstance(error, UnidentifiedImageError)
        cause = "it is corrupt or not in a supported format" if unknown else str(error).strip()
        raise DataError(f"Can't read the image {name}: {cause}. Replace or remove it.") from error


def has_image_content(path: str) -> bool:
    """Whether a file of any name starts as an image of a format that is read."""
    if not os.path.isfile(path):  # Opening a pipe would wait for ever.
        return False
    try:
        with open_image(path, path):
            return True
    except DataError as error:  # One that is only too large is still an image.
        return not isinstance(error.__cause__, OSError | ValueError)


def _orientation(image: Image.Image) -> int:
    """The EXIF orientation. As in a viewer, a photo whose tags can't be read stays as it is.

    `ImageOps.exif_transpose` also writes all other tags back, and fails on any of an odd type.
    """
    try:
        value = image.getexif().get(ExifTags.Base.Orientation, 1)
        return int(value[0] if isinstance(value, tuple | bytes) else value)
    except (SyntaxError, ValueError, TypeError, LookupError, ArithmeticError, struct.error):
        return 1


def native_shape(image: Image.Image) -> tuple[int, int, int]:
    """The (height, width, channels) of the upright image."""
    width, height = image.size
    if _orientation(image) in (5, 6, 7, 8) and image.format != "TIFF":
        width, height = height, width  # Pillow reports a TIFF's size upright already.
    return height, width, 1 if image.mode in ("1", "L", "LA") or _is_deep(image) else 3


def _is_deep(image: Image.Image) -> bool:
    return image.mode == "F" or image.mode.startswith("I")


def deep_range(image: Image.Image) -> tuple[float, float, bool] | None:
    """For an image of over 8 bits: its least and greatest value, and whether they are floats."""
    if not _is_deep(image):
        return None
    values = np.asarray(image)
    values = values[np.isfinite(values)]
    return float(values.min(initial=0)), float(values.max(initial=0)), image.mode == "F"


def deep_colour_peak(image: Image.Image) -> int | None:
    """For a colour file of 16 bits, the greatest value of the upper 8, which Pillow keeps."""
    if _is_deep(image) or image.format not in ("PNG", "TIFF"):
        return None
    if not any(";16" in str(tile.args) for tile in getattr(image, "tile", ())):
        return None
    return int(np.asarray(image.convert("RGB")).max())


def check_decodes(image: Image.Image) -> None:
    """Reads the whole file, at the least cost that its format allows."""
    if image.format in _JPEG:  # A HEIC file's draft is its thumbnail.
        image.draft(None, (1, 1))
    image.load()


@dataclasses.dataclass(frozen=True)
class Framing:
    """Fits images to `shape`, keeping `centre` of the largest central window of that aspect.

    `levels` are the values that become black and white, in images of more than 8 bits.
    """

    shape: tuple[int, int, int]
    centre: float = 1.0
    levels: tuple[float, float] = (0, 2**16 - 1)

    def centre_crop(self, image: Image.Image) -> np.ndarray:
        height, width, _ = self.shape
        # A JPEG decodes much faster at a fraction of its size. Twice the target loses no detail.
        image.draft(None, (2 * max(height, width),) * 2)
        image = self._upright(image)
        scale = min(image.width / width, image.height / height) * self.centre
        return self._resize(image, width * scale, height * scale, 0.5, 0.5)

    def random_crop(self, image: Image.Image, seed: int) -> np.ndarray:
        """ImageNet's crop: 8-100% of the area, at an aspect ratio between 3:4 and 4:3."""
        if image.width * image.height > MAX_PIXELS:
            image.draft(None, (image.width // 4, image.height // 4))
        image = self._upright(image)
        draw = random.Random(seed)
        for _ in range(10):
            area = image.width * image.height * draw.uniform(0.08, 1)
            ratio = (4 / 3) ** draw.uniform(-1, 1)
            width, height = math.sqrt(area * ratio), math.sqrt(area / ratio)
            if width <= image.width and height <= image.height:
                break
        else:
            width = height = min(image.size)
        return self._resize(image, width, height, draw.random(), draw.random())

    def _upright(self, image: Image.Image) -> Image.Image:
        """Applies the EXIF rotation and converts to 8-bit grey or RGB, on white if transparent."""
        image.load()
        if (turn := _TURNS.get(_orientation(image))) is not None:
            image = image.transpose(turn)
        if _is_deep(image):  # Pillow would clip the values instead of scaling them.
            black, white = self.levels
            shares = np.nan_to_num((np.asarray(image, np.float64) - black) / (white - black))
            image = Image.fromarray((shares.clip(0, 1) * 256).clip(0, 255).astype(np.uint8))
        if image.has_transparency_data:
            paper = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(paper, image.convert("RGBA"))
        mode = "L" if self.shape[2] == 1 else "RGB"
        return image if image.mode == mode else image.convert(mode)

    def _resize(
        self, image: Image.Image, width: float, height: float, across: float, down: float
    ) -> np.ndarray:
        """Resizes a window that sits the given shares of the free space from the top left."""
        left = max(image.width - width, 0) * across
        top = max(image.height - height, 0) * down
        box = (left, top, min(left + width, image.width), min(top + height, image.height))
        size = (self.shape[1], self.shape[0])
        return np.asarray(image.resize(size, Image.Resampling.BILINEAR, box)).reshape(self.shape)
