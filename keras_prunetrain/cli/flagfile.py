"""Expands `--flagfile` arguments, however the file was saved.

absl's own reader takes a byte-order mark for part of the first flag and passes over lines that
are not flags, so the command expands flag files before absl sees them.
"""

import os
import re
import unicodedata
from pathlib import Path

from keras_prunetrain.text import INVISIBLE, NEWLINE, decode_text

_FLAG = re.compile(r"(--?[A-Za-z_][\w.-]*)(?:\s*=\s*(.*))?")
_INCLUDE = re.compile(r"--?flagfile(?:(?:\s*=\s*|\s+)(.*))?")
_QUOTED = re.compile(r"""(?:"([^"]*)"|'([^']*)'|“([^”]*)”|‘([^’]*)’)""")


class FlagFileError(ValueError):
    """A flag file can't be used. The message names the file, the line and the fix."""


def expand_flagfiles(argv: list[str]) -> list[str]:
    """Returns `argv` with each `--flagfile=PATH` or `--flagfile PATH` replaced by its flags.

    Arguments after a bare `--` are left alone.

    Raises:
        FlagFileError: If a file is missing, undecodable or includes itself, or has a line that
            is neither a flag nor a comment.
    """
    expanded: list[str] = []
    arguments = iter(argv)
    for argument in arguments:
        name, equals, value = argument.partition("=")
        if argument == "--":
            expanded += [argument, *arguments]
        elif name in ("--flagfile", "-flagfile"):
            expanded += _include(value if equals else next(arguments, ""), (), "")
        else:
            expanded.append(argument)
    return expanded


def _include(name: str, parents: tuple[Path, ...], where: str) -> list[str]:
    """The flags of file `name`, which `parents[-1]` includes at `where`."""
    if not name or name.startswith("--"):
        raise FlagFileError(f"{where}--flagfile needs a path, as in --flagfile=run.flags.")
    given = Path(os.path.expanduser(name))
    candidates = [parents[-1].parent / given, given] if parents else [given]
    path = next((candidate for candidate in candidates if os.path.exists(candidate)), None)
    if path is None:
        tried = " and ".join(dict.fromkeys(str(candidate.absolute()) for candidate in candidates))
        raise FlagFileError(f"{where}The flag file {name} does not exist. Looked for {tried}.")
    if any(path.samefile(parent) for parent in parents):
        chain = " -> ".join(map(str, (*parents, path)))
        raise FlagFileError(f"{where}Flag files include each other: {chain}. Remove this line.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise FlagFileError(
            f"{where}Can't read the flag file {path}: {error.strerror}. Give a readable text file."
        ) from error

    flags = []
    for number, raw in enumerate(NEWLINE.split(_decode(content, path)), start=1):
        line = raw.translate(INVISIBLE).strip()
        here = f"{path}, line {number}: "
        if not line or line.startswith(("#", "//")):
            continue
        if include := _INCLUDE.fullmatch(line):
            flags += _include(_value(include[1] or "", here), (*parents, path), here)
        elif flag := _FLAG.fullmatch(line):
            flags.append(flag[1] if flag[2] is None else f"{flag[1]}={_value(flag[2], here)}")
        else:
            raise FlagFileError(
                f"{here}This is not a flag. Write one --name=value on each line, and start "
                f"comments with #. Received: {line[:80]!r}"
            )
    return flags


def _value(text: str, where: str) -> str:
    if quoted := _QUOTED.fullmatch(text):
        return next(group for group in quoted.groups() if group is not None)
    if re.search(r"""\s(--\w|#|//)|\s\\$|^["'“‘]""", text):
        raise FlagFileError(
            f"{where}Expected a single value. Give each flag and each comment its own line, or "
            f"put quotes round the whole value. Received: {text[:80]!r}"
        )
    return text


def _decode(content: bytes, path: Path) -> str:
    text = decode_text(content, path, FlagFileError)
    if any(unicodedata.category(c) == "Cc" and not c.isspace() for c in text.translate(INVISIBLE)):
        raise FlagFileError(f"The flag file {path} is not text. Save it as plain UTF-8 text.")
    return text
