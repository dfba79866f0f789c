"""Exporting the network before it trains, so that what can't be exported costs no training.

No list of the operations that a format has could keep up with the converters.
"""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import keras

from keras_prunetrain.cli import ownership
from keras_prunetrain.cli.shipped_file import image_examples
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.converting import Conversion, Form, converting
from keras_prunetrain.exporting.folding import portable_copy
from keras_prunetrain.exporting.formats import INT8_ONLY
from keras_prunetrain.exporting.saved_model import tensorflow_writing, write_saved_model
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
    print("Trying the export before training ...", flush=True)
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
    for kind in formats:
        (own := folder / kind).mkdir()
        with converting(f"{kind}; try another --export, or none"), tensorflow_writing(own):
            conversion = Conversion(model, kind, image_examples(data, kind, 1), own)
            if kind == INT8_ONLY:  # The others have a form for whatever converts in float.
                conversion.write(Form.first(kind))
