"""Writing a run's results."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras

from keras_prunetrain.cli import ownership
from keras_prunetrain.exporting.saved_model import write_saved_model
from keras_prunetrain.saving.files import drafting, write_text
from keras_prunetrain.saving.widths import width_spec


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


def write_results(
    folder: Path, model: Any, input_shape: Sequence[int], class_names: Sequence[str]
) -> None:
    with drafting(folder / ownership.MODEL, ".partial.keras") as draft:
        model.save(draft)
    write_saved_model(model, folder / ownership.SAVED_MODEL, input_shape, class_names)
    write_text(folder / ownership.WIDTHS, json.dumps(width_spec(model), indent=1))
    write_text(folder / ownership.CLASS_NAMES, json.dumps(list(class_names)))
