"""From an image of any format, mode and size to uint8 pixels of the model's input shape."""

import contextlib
import dataclasses
import math
import random
from collections.abc import Iterator
from typing import IO

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from keras_prunetrain.data.errors import DataError

MAX_PIXELS = 80_000_000
_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "GIF", "TIFF", "PPM")


@contextlib.contextmanager
def open_image(file: str | IO[bytes], name: str) -> Iterator[Image.Image]:
    """Opens an image file. A failure to decode it inside the block becomes a `DataError`."""
    too_large = (
        f"The image {name} is past the limit of {MAX_PIXELS:,} pixels. Scale it down or remove it."
    )
    try:
        with Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise DataError(f"{too_large} Received: {image.width}x{image.height}")
            yield image
    except DataError:
        raise
    except Image.DecompressionBombError as error:
        raise DataError(too_large) from error
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        unknown = isinstance(error, UnidentifiedImageError)
        cause = "it is corrupt or not in a supported format" if unknown else str(error)
        raise DataError(f"Can't read the image {name}: {cause}. Replace or remove it.") from error


def native_shape(image: Image.Image) -> tuple[int, int, int]:
    """The (height, width, channels) of the upright image."""
    width, height = image.size
    if image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8) and image.format != "TIFF":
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


def check_decodes(image: Image.Image) -> None:
    """Reads the whole file, at the least cost that its format allows."""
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
        ImageOps.exif_transpose(image, in_place=True)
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
