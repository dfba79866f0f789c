"""Decoding text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NEWLINE = re.compile(r"\r\n|\r|\n")
# Byte-order marks (joined files have several), zero-width spaces and DOS's end-of-file mark.
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def decode_text(content: bytes, path: Path, error_class: type[ValueError]) -> str:
    """UTF-8, or UTF-16 or 32. Nothing tells one legacy code page from another, so they raise."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content:
        # UTF-16 without a mark: the zero bytes of its ASCII characters give the byte order.
        little = content[1::2].count(0) > content[::2].count(0)
        encoding = "utf-16-le" if little else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        number = len(NEWLINE.split(content[: error.start].decode(encoding, "replace")))
        raise error_class(
            f"{path}, line {number}: The byte 0x{content[error.start]:02x} is not valid "
            f"{encoding.upper()}. Save the file as UTF-8."
        ) from error
