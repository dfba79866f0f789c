"""Writing a run's results."""

import csv
import errno
import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.cli import ownership
from keras_prunetrain.drafts import WriteError, drafting, write_text, writing
from keras_prunetrain.reporting.report import write_report
from keras_prunetrain.reporting.run_log import save_run_log
from keras_prunetrain.surgery.folding import fold_batch_norm
from keras_prunetrain.surgery.widths import width_spec

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.EIO)


class MetricsFile(keras.callbacks.Callback):
    """Writes metrics.csv from the history, which holds only epochs that have a checkpoint."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._path = folder / ownership.METRICS

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.on_train_end()

    def on_train_end(self, logs: Any = None) -> None:
        history = self.model.history
        if history.epoch:
            rows = zip(history.epoch, *history.history.values(), strict=True)
            csv.writer(text := io.StringIO()).writerows([["epoch", *history.history], *rows])
            write_text(self._path, text.getvalue())


@contextmanager
def tensorflow_writing(path: Path) -> Iterator[None]:
    """Like `writing`, for TensorFlow, which reports a full disk by exceptions of its own."""
    try:
        with writing(path):
            yield
    except tf.errors.OpError as error:
        for reason in map(os.strerror, _DISK_ERRORS):
            if reason in error.message:
                raise WriteError(path, reason) from error
        raise


def write_results(
    folder: Path, model: Any, input_shape: Sequence[int], class_names: Sequence[str]
) -> None:
    with drafting(folder / ownership.MODEL, ".partial.keras") as draft:
        model.save(draft)
    write_saved_model(model, folder / ownership.SAVED_MODEL, input_shape, class_names)
    write_text(folder / ownership.WIDTHS, json.dumps(width_spec(model), indent=1))
    write_text(folder / ownership.CLASS_NAMES, json.dumps(list(class_names)))


def write_log(folder: Path, log: dict[str, Any]) -> None:
    write_report(log, folder / ownership.REPORT)
    save_run_log(log, folder / ownership.RUN_LOG)


def write_saved_model(
    model: Any, path: Path, input_shape: Sequence[int], class_names: Sequence[str]
) -> None:
    """It takes raw pixels, as float32 or uint8, and knows its classes."""
    folded = fold_batch_norm(model)

    def serve(images: Any) -> Any:
        return folded(tf.cast(images, "float32"), training=False)

    with tensorflow_writing(path):
        archive = keras.export.ExportArchive()
        archive.track(folded)
        for name, dtype in (("serve", "float32"), ("serve_uint8", "uint8")):
            spec = tf.TensorSpec((None, *input_shape), dtype, "images")
            archive.add_endpoint(name, serve, [spec])
        names = tf.function(lambda: tf.constant(list(class_names)), input_signature=[])
        names.get_concrete_function()
        archive.add_endpoint("class_names", names)
        archive.write_out(str(path), verbose=False)
