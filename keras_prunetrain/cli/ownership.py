"""Which files in an output folder the command wrote. It replaces and deletes no others."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from keras_prunetrain.saving.checkpoint import DRAFT, checkpoint_files, stored_identity
from keras_prunetrain.saving.formats import FILE_LIST
from keras_prunetrain.saving.run_log import FILE_NAME as RUN_LOG
from keras_prunetrain.saving.run_log import load_run_log

LIST = ".prunetrain-files.json"

CHECKPOINTS, METRICS, REPORT = "checkpoints", "metrics.csv", "report.html"
MODEL, SAVED_MODEL, GALLERY = "model.keras", "saved_model", "mistakes_with_your_photos.html"
WIDTHS, CLASS_NAMES, PREPROCESSING = "widths.json", "class_names.json", "preprocessing.json"
EVALUATION_PAGES = ("evaluation.html", f"evaluation_{GALLERY}")
EXPORTS = {
    "litert": "model.tflite",
    "litert_int8": "model_int8.tflite",
    "litert_int8_only": "model_int8_only.tflite",
    "onnx": "model.onnx",
}
# The names of a `litert_int8` file that had to get float activations, by its form.
MENDED = {"int8 weights": "model_int8_weights.tflite", "float16 weights": "model_float16.tflite"}

IN_TRAINING = (CHECKPOINTS, METRICS, REPORT)
# The run log is written last, and marks a finished run.
AT_THE_END = (MODEL, SAVED_MODEL, WIDTHS, CLASS_NAMES, PREPROCESSING, GALLERY, RUN_LOG)

_NUMBERED = "checkpoint-" + "[0-9]" * 6
# The user may keep files of their own in these two folders.
_CONTENTS = {
    CHECKPOINTS: (f"{_NUMBERED}.npz", f"{_NUMBERED}.damaged", DRAFT),
    SAVED_MODEL: (
        *("saved_model.pb", "saved_model.pb.tmp*", "fingerprint.pb", "variables/variables.index"),
        *("variables/variables.data-*", "variables/variables_temp*/*"),
    ),
}


def export_names(kind: str) -> list[str]:
    """All that a file of that format may be called."""
    return [EXPORTS[kind], *(MENDED.values() if kind == "litert_int8" else ())]


def is_finished(folder: Path) -> bool:
    return (folder / RUN_LOG).exists()


def own_names(folder: Path) -> set[str]:
    """The names in `folder` that the command has written, or was about to."""
    if not (path := folder / LIST).exists():
        return _names_of_an_unlisted_run(folder)
    (names,) = FILE_LIST.read(path, "names")
    exports = *EXPORTS.values(), *MENDED.values()
    return set(names) & {*IN_TRAINING, *AT_THE_END, *exports, *EVALUATION_PAGES}


def _names_of_an_unlisted_run(folder: Path) -> set[str]:
    """Earlier releases kept no list, so a run of theirs is known by its log or its checkpoints."""
    names = {*IN_TRAINING, *AT_THE_END}
    with suppress(ValueError):
        if load_run_log(folder / RUN_LOG)["dataset"]:  # Only the command fills that in.
            if (folder / PREPROCESSING).exists():  # It came with --export and --evaluate.
                names |= {*EXPORTS.values(), *EVALUATION_PAGES}
            return {name for name in names if files_of(folder, name)}
    with suppress(ValueError):
        if "--method" in (stored_identity(folder / CHECKPOINTS) or {}):
            return {name for name in names if files_of(folder, name)}
    return set()


def files_of(folder: Path, name: str) -> list[Path]:
    """The files that are there under one of the command's names."""
    path = folder / name
    if name in _CONTENTS and path.is_dir():
        return [file for pattern in _CONTENTS[name] for file in sorted(path.glob(pattern))]
    return [path] if path.exists() or path.is_symlink() else []


def check_free(folder: Path, names: Iterable[str]) -> None:
    """Raises if writing `names` would replace something that the command didn't write."""
    own = own_names(folder)
    if taken := [name for name in names if name not in own and files_of(folder, name)]:
        raise ValueError(
            f"{folder} has {', '.join(taken)}, which this command didn't write and won't replace, "
            "even with --overwrite. Move what is yours, or choose another --output_dir."
        )


def check_can_continue(folder: Path) -> None:
    """Raises if `folder` has results that training there would replace."""
    present = sorted(name for name in own_names(folder) - {CHECKPOINTS} if files_of(folder, name))
    if present and not checkpoint_files(folder / CHECKPOINTS):
        raise ValueError(
            f"{folder} has results ({', '.join(present)}) but no checkpoint to continue from. "
            "Choose another --output_dir, or pass --overwrite to replace them."
        )


def claim(folder: Path, names: Iterable[str]) -> None:
    """Call it before writing `names`. It lists them as the command's, if they are free."""
    check_free(folder, names := set(names))
    own = own_names(folder)
    if not (names <= own and (folder / LIST).exists()):
        FILE_LIST.write(folder / LIST, names=sorted(own | names))


def delete_run(folder: Path) -> None:
    """Deletes the files that the command wrote in `folder`, but not the list of them."""
    for name in sorted(own_names(folder), key=lambda name: name != RUN_LOG):
        delete(folder, name)


def delete(folder: Path, name: str) -> None:
    """Deletes the files under a name that the command has claimed."""
    for file in files_of(folder, name):
        file.unlink()
    if name in _CONTENTS:
        remove_empty_folders(folder / name)


def remove_empty_folders(root: Path) -> None:
    for path in [*sorted(root.rglob("*"), reverse=True), root]:
        with suppress(OSError):  # It is a file, or has some.
            path.rmdir()
