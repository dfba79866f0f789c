"""Giving a checked export its name, so that a failure leaves what was there whole."""

import shutil
from contextlib import ExitStack
from pathlib import Path

from keras_prunetrain.saving.files import drafting, flush

# The format that each of these endings promises.
_SUFFIXES = {".keras": "keras", ".h5": "keras", ".onnx": "onnx", ".tflite": "litert"}


def check_place(path: Path, kind: str) -> None:
    """Raises if an export there would replace, or pass for, something of another kind."""
    if path.exists() and path.is_dir() != (kind == "saved_model"):
        other = "a folder" if path.is_dir() else "a file"
    elif path.is_file() and not _is_of_kind(path, kind):
        other = "a file of another kind"
    elif path.is_dir() and (path / "variables").exists() > (path / "saved_model.pb").exists():
        other = "a folder with other `variables`"
    elif not kind.startswith(_SUFFIXES.get(path.suffix.lower(), "")):
        other = "the name of another format"
    else:
        return
    raise ValueError(f"{path} is {other}, which {kind} can't replace. Choose another path.")


def _is_of_kind(path: Path, kind: str) -> bool:
    with path.open("rb") as file:
        start = file.read(8)
    # An ONNX file begins with its first field, a small version number.
    return not start or (start[:1] == b"\x08" if kind == "onnx" else start[4:] == b"TFL3")


def place(draft: Path, path: Path) -> None:
    """Of a folder, every file is copied before the first is replaced. Others in it stay."""
    files = sorted(x for x in (draft, *draft.rglob("*")) if x.is_file())
    with ExitStack() as stack:
        for file in files:
            target = path / file.relative_to(draft)
            copy = stack.enter_context(drafting(target, f".{target.name}.partial"))
            shutil.copyfile(file, copy)
            flush(copy)
