"""The output folder: what a run leaves there, and guarding what earlier runs left."""

import csv
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.checkpoints.files import checkpoint_files
from keras_prunetrain.reporting.report import write_report
from keras_prunetrain.reporting.run_log import save_run_log
from keras_prunetrain.surgery.folding import fold_batch_norm
from keras_prunetrain.surgery.widths import width_spec

CHECKPOINTS = "checkpoints"
REPORT = "report.html"
# In the order of writing: the last one marks a finished run.
RESULTS = (
    *("metrics.csv", "model.keras", "saved_model", "widths.json", "class_names.json"),
    *("preprocessing.json", REPORT, "run.json"),
)
EXPORTS = {"litert": "model.tflite", "litert_int8": "model_int8.tflite", "onnx": "model.onnx"}


def claim(folder: Path, overwrite: bool) -> None:
    """Makes sure that writing to `folder` loses nothing that the user didn't give up."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--output_dir must be a folder. Received: {folder}, a file")
    present = [name for name in RESULTS if (folder / name).exists()]
    if overwrite:
        for path in (
            folder / name
            for name in (*RESULTS[::-1], *EXPORTS.values(), "evaluation.html", CHECKPOINTS)
        ):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    elif present and not checkpoint_files(folder / CHECKPOINTS):
        raise ValueError(
            f"{folder} has results ({', '.join(present)}) but no checkpoint to continue from. "
            "Choose another --output_dir, or pass --overwrite to replace them."
        )


def is_finished(folder: Path) -> bool:
    return (folder / RESULTS[-1]).exists()


class MetricsFile(keras.callbacks.Callback):
    """Writes metrics.csv from the history, which holds only epochs that have a checkpoint."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._path = folder / "metrics.csv"

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.on_train_end()

    def on_train_end(self, logs: Any = None) -> None:
        history = self.model.history
        if history.epoch:
            partial = self._path.with_suffix(".partial")
            with partial.open("w", newline="") as file:
                rows = zip(history.epoch, *history.history.values(), strict=True)
                csv.writer(file).writerows([["epoch", *history.history], *rows])
            partial.replace(self._path)


def write_results(
    folder: Path, model: Any, input_shape: Sequence[int], class_names: Sequence[str]
) -> None:
    model.save(folder / "model.keras")
    export(model, folder / "saved_model", input_shape, class_names)
    (folder / "widths.json").write_text(json.dumps(width_spec(model), indent=1))
    (folder / "class_names.json").write_text(json.dumps(list(class_names)))


def write_log(folder: Path, log: dict[str, Any]) -> None:
    write_report(log, folder / REPORT)
    save_run_log(log, folder / "run.json")


def export(model: Any, path: Path, input_shape: Sequence[int], class_names: Sequence[str]) -> None:
    """A SavedModel that takes raw pixels, as float32 or uint8, and knows its classes."""
    folded = fold_batch_norm(model)

    def serve(images: Any) -> Any:
        return folded(tf.cast(images, "float32"), training=False)

    archive = keras.export.ExportArchive()
    archive.track(folded)
    for name, dtype in (("serve", "float32"), ("serve_uint8", "uint8")):
        archive.add_endpoint(name, serve, [tf.TensorSpec((None, *input_shape), dtype, "images")])
    names = tf.function(lambda: tf.constant(list(class_names)), input_signature=[])
    names.get_concrete_function()
    archive.add_endpoint("class_names", names)
    archive.write_out(str(path), verbose=False)
