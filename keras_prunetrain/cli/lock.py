"""Letting only one command at a time write to an output folder."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from keras_prunetrain.saving.files import writing

FILE = ".prunetrain.lock"
# How network file systems refuse to lock. The last is Linux's own ENOTSUPP.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524)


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
        except (OSError, NotImplementedError) as error:
            if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
                raise
            warnings.warn(
                f"The file system of {folder} has no locks, so nothing keeps a second command "
                "from writing there.",
                stacklevel=3,
            )
    try:
        yield
    finally:
        with suppress(OSError):
            # A command that was refused leaves no empty folder behind.
            if made and os.listdir(folder) in ([], [FILE]):
                (folder / FILE).unlink(missing_ok=True)
                for path in made:
                    path.rmdir()
        lock.release()
