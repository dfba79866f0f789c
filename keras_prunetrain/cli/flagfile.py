"""Expands `--flagfile` arguments.

absl's own reader takes a byte-order mark for part of the first flag and passes over lines that
are not flags, so the command expands flag files before absl sees them.
"""

import io
import os
import re
from pathlib import Path

from keras_prunetrain.checks import local_path
from keras_prunetrain.data.encodings import decode
from keras_prunetrain.data.limits import MAX_FLAG_FILE_BYTES, MAX_FLAG_FILE_DEPTH, MAX_FLAG_FILES

_FLAG = re.compile(r"(--?[A-Za-z_][\w.-]*)(?:\s*=\s*([^\x00-\x08\x0b-\x1f]*))?")
_INCLUDE = re.compile(r"--?flagfile(?:(?:\s*=\s*|\s+)(.*))?")
_QUOTED = re.compile(r""""[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’""")


class FlagFileError(ValueError):
    """A flag file can't be used. The message names the file, the line and the fix."""


def expand_flagfiles(argv: list[str]) -> list[str]:
    """Returns `argv` with each `--flagfile=PATH` or `--flagfile PATH` replaced by its flags.

    Arguments after a bare `--` are left alone.

    Raises:
        FlagFileError: If a file is missing, isn't text, includes itself or passes a limit, or has
            a line that is neither a flag nor a comment.
    """
    expanded: list[str] = []
    arguments, reader = iter(argv), _Reader()
    for argument in arguments:
        name, equals, value = argument.partition("=")
        if argument == "--":
            expanded += [argument, *arguments]
        elif name in ("--flagfile", "-flagfile"):
            expanded += reader.flags(value if equals else next(arguments, ""), (), "")
        else:
            expanded.append(argument)
    return expanded


class _Reader:
    """Reads the flag files of one command, and counts them against the limits."""

    def __init__(self) -> None:
        self._files = self._bytes = 0

    def flags(self, name: str, parents: tuple[Path, ...], where: str) -> list[str]:
        """The flags of file `name`, which `parents[-1]` includes at `where`."""
        path, flags = _find(name, parents, where), []
        for number, raw in enumerate(io.StringIO(self._read(path, where), newline=None), start=1):
            line, here = raw.strip(), f"{path}, line {number}: "
            if not line or line.startswith(("#", "//")):
                continue
            if include := _INCLUDE.fullmatch(line):
                flags += self.flags(_value(include[1] or "", here), (*parents, path), here)
            elif flag := _FLAG.fullmatch(line):
                flags.append(flag[1] if flag[2] is None else f"{flag[1]}={_value(flag[2], here)}")
            else:
                raise FlagFileError(
                    f"{here}This is not a flag. Write one --name=value on each line, start "
                    f"comments with #, and save the file as plain UTF-8. Received: {line[:80]!r}"
                )
        return flags

    def _read(self, path: Path, where: str) -> str:
        try:
            with path.open("rb") as file:
                content = file.read(MAX_FLAG_FILE_BYTES + 1)
        except OSError as error:
            raise FlagFileError(
                f"{where}Can't read the flag file {path}: {error.strerror}. Give a readable file."
            ) from error
        self._files += 1
        self._bytes += len(content)
        if self._files > MAX_FLAG_FILES or self._bytes > MAX_FLAG_FILE_BYTES:
            raise FlagFileError(
                f"{where}With {path}, the flag files pass the limit of {MAX_FLAG_FILES:,} files or "
                f"{MAX_FLAG_FILE_BYTES:,} bytes. Check the path, and include each file only once."
            )
        return decode(content, path, FlagFileError)


def _find(name: str, parents: tuple[Path, ...], where: str) -> Path:
    if not name or name.startswith("--"):
        raise FlagFileError(f"{where}--flagfile needs a path, as in --flagfile=run.flags.")
    given = local_path("--flagfile", name)
    candidates = [parents[-1].parent / given, given] if parents else [given]
    path = next((candidate for candidate in candidates if os.path.exists(candidate)), None)
    if path is None:
        tried = " and ".join(dict.fromkeys(str(candidate.absolute()) for candidate in candidates))
        raise FlagFileError(f"{where}The flag file {name} does not exist. Looked for {tried}.")
    if any(path.samefile(parent) for parent in parents):
        chain = " -> ".join(map(str, (*parents, path)))
        raise FlagFileError(f"{where}Flag files include each other: {chain}. Remove this line.")
    if len(parents) == MAX_FLAG_FILE_DEPTH:
        raise FlagFileError(
            f"{where}Flag files are nested past the limit of {MAX_FLAG_FILE_DEPTH} levels. "
            "Merge some of them."
        )
    return path


def _value(text: str, where: str) -> str:
    if _QUOTED.fullmatch(text):
        return text[1:-1]
    if re.search(r"""\s(--\w|#|//)|\s\\$|^["'“‘]""", text):
        raise FlagFileError(
            f"{where}Expected a single value. Give each flag and each comment its own line, or "
            f"put quotes round the whole value. Received: {text[:80]!r}"
        )
    return text
