"""`export_model`: the command's checked export, for any model."""

import os
from pathlib import Path
from typing import Any

from keras_prunetrain.exporting.formats import FORMATS, check_format
from keras_prunetrain.exporting.result import Export
from keras_prunetrain.graph.example import Example, example_for
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.internals.compatibility import require_tensorflow


def export_model(
    model: Any, path: str | os.PathLike[str], format: str, *, data: Any = None, verbose: bool = True
) -> Export:
    """Writes `model` for inference, and checks the file in its own runtime. `model` is unchanged.

    Batch norm is folded into the convolutions. A float file that answers otherwise than `model`
    is an error, and isn't kept. An int8 file that loses over a point is mended.

    Args:
        model: Any built Keras model, pruned or not.
        path: The file to write, or the folder of a SavedModel.
        format: `"litert"`, `"litert_int8"`, `"onnx"` or `"saved_model"`.
        data: Examples to calibrate and check on: inputs, a tuple of inputs and labels, or a batched
            dataset of either. Only int8 needs them; the others are else checked on noise.
        verbose: Whether to print the table of size, latency and agreement.

    Example:
        export_model(model, "model.tflite", "litert_int8", data=(x_val, y_val))
    """
    require_tensorflow("`export_model`", "save the model and export it in a program that does")
    # These import TensorFlow.
    from keras_prunetrain.exporting.checked import write_checked
    from keras_prunetrain.exporting.examples import examples_of
    from keras_prunetrain.exporting.folding import portable_copy

    require_model(model)
    check_format("format", format, FORMATS)
    if (path := Path(path).expanduser()).exists() and path.is_dir() != (format == "saved_model"):
        kind = "folder" if path.is_dir() else "file"
        raise ValueError(f"{path} is a {kind}, which {format} can't replace. Choose another path.")
    if data is None and format == "litert_int8":
        raise ValueError("litert_int8 needs `data`: a few hundred real examples to calibrate on.")
    data = (Example((example_for(model).inputs,)).noise()[0],) if data is None else data
    portable = portable_copy(model)
    result = write_checked(portable, format, path, examples_of(portable, data))
    if verbose:
        print(result)
    return result
