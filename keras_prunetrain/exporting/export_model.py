"""`export_model`: the command's checked export, for any model."""

import json
import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from keras_prunetrain.checks import local_path
from keras_prunetrain.exporting.about import About
from keras_prunetrain.exporting.formats import FORMATS, TOLERANCE, check_format
from keras_prunetrain.exporting.placing import check_place, place
from keras_prunetrain.exporting.result import Export
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.internals.compatibility import require_tensorflow


def export_model(
    model: Any,
    path: str | os.PathLike[str],
    format: str,
    *,
    data: Any = None,
    class_names: Sequence[str] = (),
    preprocessing: Mapping[str, Any] | None = None,
    tolerance: float = TOLERANCE,
    verbose: bool = True,
) -> Export:
    """Writes `model` for inference, and checks the file in its own runtime. `model` is unchanged.

    An int8 file that loses too much is mended. A file that fails the check in every form is an
    error, and whatever was at `path` stays.

    Args:
        model: Any built Keras model, pruned or not.
        path: The file to write, or the folder of a SavedModel.
        format: `"litert"`, `"litert_int8"`, `"litert_int8_only"`, `"onnx"` or `"saved_model"`.
        data: Examples to calibrate and check on: inputs, a tuple of inputs and labels, or a batched
            dataset of either. Only int8 needs them; the others are else checked on noise.
        class_names: For the metadata of a LiteRT or ONNX file, in the order of the outputs.
        preprocessing: For the same: what the inputs must be, as a dict that JSON can hold.
        tolerance: The accuracy that an int8 file may lose. The check's other limits scale with it.
        verbose: Whether to print the table of size, latency and agreement.

    Example:
        export_model(model, "model.tflite", "litert_int8", data=(x_val, y_val))
    """
    require_tensorflow("`export_model`", "save the model and export it in a program that does")
    # These import TensorFlow.
    from keras_prunetrain.exporting.checked import checked_file
    from keras_prunetrain.exporting.examples import examples_of, made_up_data
    from keras_prunetrain.exporting.saved_model import tensorflow_writing

    require_model(model)
    check_format("format", format, FORMATS)
    check_place(path := local_path("`path`", path), format)
    if data is None and "int8" in format:
        raise ValueError(f"{format} needs `data`: a few hundred real examples to calibrate on.")
    if not (isinstance(tolerance, int | float) and 0 < tolerance <= 1):
        raise ValueError(f"`tolerance` must be above 0 and at most 1. Received: {tolerance!r}")
    about = _about(format, class_names, preprocessing)
    examples = examples_of(model, made_up_data(model) if data is None else data)
    with tensorflow_writing(path), tempfile.TemporaryDirectory() as folder:
        result, form = checked_file(model, format, examples, Path(folder), about, tolerance)
        if form.precision == "float16 weights" and "int8" in path.name:
            check_place(path := path.with_name(path.name.replace("int8", "float16")), format)
        place(result.path, path)
    result = replace(result, path=path)
    if form.precision.endswith("weights"):
        warnings.warn(f"The file is {path}. It {'. It '.join(result.notes)}.", stacklevel=2)
    if verbose:
        print(result)
    return result


def _about(kind: str, class_names: Sequence[str], preprocessing: Any) -> About:
    if isinstance(class_names, str):
        raise ValueError(f"`class_names` must be a list of names. Received: {class_names!r}")
    try:
        said = json.loads(json.dumps(dict(preprocessing or {})))
    except (TypeError, ValueError) as error:
        raise ValueError(f"`preprocessing` must be a dict that JSON can hold: {error}") from None
    about = About(list(map(str, class_names)), said)
    if about.parts and kind == "saved_model":
        raise ValueError("Only LiteRT and ONNX files hold `class_names` and `preprocessing`.")
    return about
