"""The text of a file that an editor or a spreadsheet saved."""

from pathlib import Path

import charset_normalizer

# The lowest number that fits wins. The library's own ranking takes short UTF-8 for Windows-1252.
_PREFERENCE = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}
# The library's default drops short Chinese and Portuguese as garbled. Zero bytes between the
# letters score 4 by its measure.
_GARBLED = 3.0
# Byte-order marks (joined files have several), zero-width spaces and DOS's end-of-file mark.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def decode(content: bytes, path: Path, error_class: type[ValueError]) -> str:
    """Reads UTF-8, UTF-16 or Windows-1252, and raises `error_class` for what is none of them."""
    matches = charset_normalizer.from_bytes(
        content, cp_isolation=list(_PREFERENCE), threshold=_GARBLED, preemptive_behaviour=False
    )
    match = min(matches, key=lambda match: _PREFERENCE[match.encoding], default=None)
    if match is None:
        raise error_class(
            f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8; Excel calls "
            "that CSV UTF-8."
        )
    return str(match).translate(_INVISIBLE)
