"""`--overwrite`: the new run trains in a subfolder, and replaces the old once it has finished.

The subfolder's name says how far the exchange has come, so the next command can complete one
that a crash cut short.
"""

import os
import shutil
from pathlib import Path

from keras_prunetrain.cli import ownership
from keras_prunetrain.saving.files import writing

_TRAINING = "replacement-"
# The old run is being deleted; then the new one's files are being moved up.
_FINISHED, _MOVING = ".replacement-finished", ".replacement-moving"


def subfolder(folder: Path, key: str) -> Path:
    """Where the run that `key` stands for trains. The same key again finds its checkpoints."""
    return folder / f"{_TRAINING}{key}"


def replace_run(folder: Path, finished: Path) -> None:
    """Puts the run in the subfolder `finished` in the place of the one in `folder`."""
    ownership.claim(folder, ownership.own_names(finished))
    for path in filter(Path.is_file, finished.rglob("*")):
        # The new run must be on the disk before the old one leaves it.
        with writing(path), path.open("r+b") as file:
            os.fsync(file.fileno())
    finished.rename(folder / _FINISHED)
    complete_replacement(folder)


def is_half_replaced(folder: Path) -> bool:
    return (folder / _FINISHED).exists() or (folder / _MOVING).exists()


def complete_replacement(folder: Path) -> None:
    """Does nothing unless an exchange has begun."""
    if (folder / _FINISHED).exists():
        for listed in list(folder.glob(f"{_TRAINING}*/{ownership.LIST}")):
            ownership.delete_run(listed.parent)
            listed.unlink()
            ownership.remove_empty_folders(listed.parent)
        ownership.delete_run(folder)
        (folder / _FINISHED).rename(folder / _MOVING)
    if (source := folder / _MOVING).exists():
        # The run log goes last, as it marks a finished run.
        for path in sorted(source.rglob("*"), key=lambda p: (p.name == ownership.RUN_LOG, p)):
            target = folder / path.relative_to(source)
            with writing(target):
                if path.is_dir():
                    target.mkdir(exist_ok=True)
                else:
                    shutil.move(path, target)
        ownership.remove_empty_folders(source)
