"""Exporting the network before it trains, so that what can't be exported costs no training."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import keras

from keras_prunetrain.cli import ownership
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.checked import converting
from keras_prunetrain.exporting.converting import convert
from keras_prunetrain.exporting.folding import portable_copy
from keras_prunetrain.exporting.runtimes import open_file
from keras_prunetrain.exporting.saved_model import tensorflow_writing, write_saved_model
from keras_prunetrain.saving.files import writing
from prunetrain_command.environment import quiet_startup

_SCRATCH = ".prunetrain-trial-"


def rehearse_exports(
    model: Any, data: ImageData, formats: list[str], saved_model: bool, folder: Path
) -> None:
    """Writes `formats`, and the SavedModel if asked, to a temporary folder within `folder`."""
    for left in folder.glob(f"{_SCRATCH}*"):  # By a command that was killed here.
        shutil.rmtree(left)
    if not (formats or saved_model):
        return
    with writing(folder), tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder) as scratch:
        with converting("float32"):
            portable = portable_copy(model)
        if saved_model:
            with converting("a SavedModel"):
                path = Path(scratch, ownership.SAVED_MODEL)
                write_saved_model(portable, path, data.input_shape, data.class_names)
        if formats:
            _convert(portable, data, formats, Path(scratch))


def _convert(model: Any, data: ImageData, formats: list[str], folder: Path) -> None:
    """By way of the `.keras` file, as the real exports go."""
    with converting("a .keras file"), writing(path := folder / ownership.MODEL):
        model.save(path)
        model = keras.models.load_model(path, compile=False)
    image = next(iter(data.test(1)))[0].numpy()
    for kind in formats:
        path, target = folder / ownership.EXPORTS[kind], f"{kind}; try another --export, or none"
        with converting(target), tensorflow_writing(path), quiet_startup():
            convert(model, kind, path, [image])
            open_file(path, kind)([image])
