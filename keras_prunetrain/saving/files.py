"""Writing a file so that a crash or a full disk leaves the earlier one whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class WriteError(OSError):
    """A file couldn't be written. The message is one line, which names it."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(f"Can't write {path}: {reason}.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Names `path` in any `OSError` of the block. That of a full disk names no file by itself."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        named = WriteError(path, error.strerror or str(error))
        named.errno = error.errno
        raise named from error


@contextmanager
def drafting(path: Path, draft_name: str | None = None) -> Iterator[Path]:
    """Yields a file to write, which replaces `path` in one step if the block succeeds.

    Args:
        path: The file to make or replace. Missing folders are created.
        draft_name: The draft's name, beside `path`. By default it is unique. With a fixed name,
            the next attempt takes over what a killed process left.
    """
    draft = path.with_name(draft_name or f".{uuid.uuid4().hex}.tmp")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            flush(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Some file systems report a full disk only now."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    """Replaces `path` in one step, so that a reader never sees half of it."""
    with drafting(path) as draft:
        # A name taken from a file path can hold surrogates, which UTF-8 cannot encode.
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")
