"""Checks of arguments, with errors that say what is accepted."""

import math
import numbers
import os
import re
from pathlib import Path
from typing import Any


def check_integer(name: str, value: Any, low: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"`{name}` must be a whole number, {low} or more. Received: {value!r}")


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, ends: str = "[)"
) -> None:
    """Requires a number between `low` and `high`; `ends` says which of them are included."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not (low <= float(value) if ends[0] == "[" else low < float(value))
        or not (float(value) <= high if ends[1] == "]" else float(value) < high)
    ):
        accepted = f"{'at least' if ends[0] == '[' else 'more than'} {low:g}"
        if high < math.inf:
            accepted += f" and {'at most' if ends[1] == ']' else 'less than'} {high:g}"
        raise ValueError(f"`{name}` must be a number, {accepted}. Received: {value!r}")


def local_path(name: str, path: str | os.PathLike[str]) -> Path:
    """With `~` expanded. An address such as `gs://` is refused, as it would pass for a folder."""
    if re.match(r"[A-Za-z][\w+.-]+:/", os.fspath(path)):
        raise ValueError(
            f"{name} must be on this machine or on a mounted file system. Mount the bucket, or "
            f"copy the files yourself. Received: {path}"
        )
    return Path(path).expanduser()


def first_line(error: BaseException) -> str:
    """An error in one line, without the frame that Keras puts round it."""
    lines = [line.strip() for line in re.sub(r"\x1b\[\d+m", "", str(error)).splitlines()]
    lines = [line for line in lines if line and not line.startswith("Exception encountered")]
    return f"{type(error).__name__}: {lines[0][:200] if lines else ''}"
