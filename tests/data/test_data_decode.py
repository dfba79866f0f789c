"""Photos with the tags and the damage that real ones have."""

import io
import struct

import numpy as np
import pytest
from PIL import Image, ImageOps

from keras_prunetrain.data import DataError
from keras_prunetrain.data.decode import Framing, native_shape, open_image

PIXELS = np.kron([[0, 80], [160, 240]], np.ones((16, 8))).astype("uint8")
TURNED = (0x112, 3, 1, b"\6\0\0\0")


def exif(*entries):
    packed = b"".join(struct.pack("<HHI4s", *entry) for entry in entries)
    return b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(entries)) + packed + bytes(4)


def saved(kind, tags=None):
    Image.fromarray(PIXELS).save(file := io.BytesIO(), kind, exif=tags or exif())
    return file.getvalue()


def read(content):
    with open_image(io.BytesIO(content), "photo") as image:
        return Framing((*native_shape(image)[:2], 1)).centre_crop(image)[..., 0]


@pytest.mark.parametrize("orientation", range(10))
def test_each_orientation_is_applied_as_pillow_does(orientation):
    content = saved("PNG", exif((0x112, 3, 1, bytes([orientation]))))
    expected = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    np.testing.assert_array_equal(read(content), expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
@pytest.mark.parametrize(
    "tags, turns",
    [
        (exif(TURNED, (0x11A, 2, 3, b"72")), -1),
        (exif(TURNED, (0x213, 2, 2, b"1")), -1),
        (exif(TURNED, (0x8769, 4, 1, b"\xff\xff")), -1),
        (exif((0x112, 2, 2, b"6")), -1),
        (exif((0x112, 1, 1, b"\6")), -1),
        (exif((0x112, 2, 3, b"up")), 0),
        (b"Exif\0\0not a TIFF header", 0),
        (b"Exif\0\0II*\0\1", 0),
    ],
    ids=["text dpi", "text code", "lost block", "text", "byte", "word", "junk", "cut"],
)
def test_odd_tags_dont_stop_a_photo(kind, tags, turns):
    np.testing.assert_allclose(read(saved(kind, tags)), np.rot90(PIXELS, turns), atol=16)


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
@pytest.mark.parametrize("kept", [24, -40])
def test_a_cut_phone_photo_is_named(kind, kept):
    with pytest.raises(DataError, match="Can't read the image photo"):
        read(saved(kind)[:kept])


def test_a_phones_200_megapixel_photo_is_within_the_limit(recwarn):
    content = bytearray(saved("JPEG"))
    struct.pack_into(">HH", content, content.index(b"\xff\xc0") + 5, 12240, 16320)
    with open_image(io.BytesIO(content), "photo") as image:
        assert native_shape(image) == (12240, 16320, 1) and not recwarn
