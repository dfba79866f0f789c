"""Letting only one command at a time write to an output folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from keras_prunetrain.saving.files import writing

FILE = ".prunetrain.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Holds the folder's lock. The system releases it when the process ends, in whatever way."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--output_dir must be a folder. Received: {folder}, a file")
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = filelock.FileLock(folder / FILE, blocking=False)
    with writing(folder / FILE):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"{folder} is in use by another command. Wait until that one ends, or choose "
                "another --output_dir."
            ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            # A command that was refused leaves no empty folder behind.
            if made and os.listdir(folder) == [FILE]:
                (folder / FILE).unlink()
                for path in made:
                    path.rmdir()
        lock.release()
