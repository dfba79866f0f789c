"""Exporting the network before it trains, so that what can't be exported costs no training."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.cli import exporting, ownership
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.folding import portable_copy
from keras_prunetrain.exporting.saved_model import write_saved_model
from keras_prunetrain.saving.files import writing

_SCRATCH = ".prunetrain-trial-"


def rehearse_exports(
    model: Any, data: ImageData, formats: list[str], saved_model: bool, folder: Path
) -> None:
    """Writes `formats`, and the SavedModel if asked, to a temporary folder within `folder`."""
    for left in folder.glob(f"{_SCRATCH}*"):  # By a command that was killed here.
        shutil.rmtree(left)
    if not (formats or saved_model):
        return
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32")
    try:
        with writing(folder), tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder) as scratch:
            portable = portable_copy(model)
            if saved_model:
                with exporting.explained("a SavedModel"):
                    path = Path(scratch, ownership.SAVED_MODEL)
                    write_saved_model(portable, path, data.input_shape, data.class_names)
            if formats:
                _convert(portable, data, formats, Path(scratch))
    finally:
        keras.config.set_dtype_policy(policy)


def _convert(model: Any, data: ImageData, formats: list[str], folder: Path) -> None:
    """By way of the `.keras` file, as the real exports go."""
    with exporting.explained("a .keras file"), writing(path := folder / ownership.MODEL):
        model.save(path)
        with tf.device("CPU"):
            model = keras.models.load_model(path, compile=False)
    images = next(iter(data.test(1)))[0].numpy()
    for kind in formats:
        path = folder / ownership.EXPORTS[kind]
        exporting.write_and_run(model, kind, path, data, images, calibration_images=1)
