"""Checkpoint files: one NumPy archive each, of arrays and JSON, written atomically."""

import json
import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_prunetrain.saving.checkpoint_migration import migrate
from keras_prunetrain.saving.files import drafting
from keras_prunetrain.saving.formats import CHECKPOINT

KEPT = 2
DRAFT = "checkpoint.partial"


@dataclass(frozen=True)
class Checkpoint:
    state: dict[str, Any]
    arrays: list[np.ndarray]


def checkpoint_files(folder: Path) -> list[Path]:
    """Oldest first."""
    paths = folder.glob("checkpoint-*.npz")
    return sorted((p for p in paths if re.fullmatch(r"checkpoint-\d{6,}", p.stem)), key=_number)


def _number(path: Path) -> int:
    return int(path.stem.rpartition("-")[2])


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Adds a checkpoint, then deletes all but the last two. A crash can't leave half of one."""
    older = checkpoint_files(folder)
    number = _number(older[-1]) + 1 if older else 1
    state = {**CHECKPOINT.header, **checkpoint.state}
    entries: dict[str, Any] = {f"variable{i}": array for i, array in enumerate(checkpoint.arrays)}
    text = json.dumps(state, default=lambda value: np.asarray(value).tolist())
    newest = folder / f"checkpoint-{number:06d}.npz"
    with drafting(newest, DRAFT) as draft, draft.open("wb") as file:
        np.savez(file, state=np.frombuffer(text.encode(), np.uint8), **entries)
    for path in older[: 1 - KEPT]:
        path.unlink()


def load_checkpoint(folder: Path, set_aside: bool = True) -> Checkpoint | None:
    """The newest checkpoint that can be read, or `None` if the folder has none.

    With `set_aside`, damaged ones are renamed once an older one has been read, so that they don't
    take the place of a good one among those that are kept.
    """
    damaged: list[Path] = []
    for path in reversed(checkpoint_files(folder)):
        try:
            checkpoint = _read(path)
        except (OSError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile):
            damaged.append(path)
            continue
        CHECKPOINT.check(checkpoint.state, path)
        for bad in damaged:
            warnings.warn(f"{bad} is damaged; resuming from {path.name} instead.", stacklevel=2)
            if set_aside:
                bad.rename(bad.with_suffix(".damaged"))
        return Checkpoint(migrate(checkpoint.state), checkpoint.arrays)
    if damaged:
        raise ValueError(
            f"Every checkpoint in {folder} is damaged. Restore one from a backup, or delete the "
            "folder to start again."
        )
    return None


def stored_identity(folder: Path) -> dict[str, Any] | None:
    """The settings of the run in `folder`, if it has one. Resuming reports any damage."""
    with warnings.catch_warnings(action="ignore"):
        checkpoint = load_checkpoint(folder, set_aside=False)
    return None if checkpoint is None else checkpoint.state["identity"]


def _read(path: Path) -> Checkpoint:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        state = json.loads(archive["state"].tobytes())
        if state["format"] != CHECKPOINT.name or "version" not in state:
            raise ValueError(path)
        return Checkpoint(state, [archive[f"variable{i}"] for i in range(len(archive.files) - 1)])
