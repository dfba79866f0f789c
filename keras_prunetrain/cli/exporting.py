"""`--export`: files for phones and other runtimes, each checked in the runtime that it is for."""

import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.cli.finished import BATCH_SIZE, FinishedRun, as_probabilities
from keras_prunetrain.cli.outputs import EXPORTS
from keras_prunetrain.cli.quiet import quiet_startup
from keras_prunetrain.cli.summary import text_table
from keras_prunetrain.data import ImageData
from keras_prunetrain.surgery.folding import fold_batch_norm
from keras_prunetrain.surgery.int8 import ready_for_int8

CALIBRATION_IMAGES = 300
# A float file whose probabilities are further than this from Keras's is wrong.
TOLERANCE = 1e-3
# An int8 file that loses more accuracy than this gets a warning.
INT8_LOSS = 0.01

Runtime = Callable[[np.ndarray], np.ndarray]


class Result(NamedTuple):
    """For each held-out image in turn, one at a time: the probabilities and the seconds."""

    probabilities: np.ndarray
    seconds: list[float]


def export(run: FinishedRun, formats: list[str], data: ImageData) -> None:
    model = keras.models.load_model(run.folder / "model.keras", compile=False)
    batches = [(x.numpy(), y.numpy().argmax(1)) for x, y in data.test(BATCH_SIZE)]
    labels = np.concatenate([y for _, y in batches])
    expected = as_probabilities(np.concatenate([model.predict_on_batch(x) for x, _ in batches]))
    accuracy = (expected.argmax(1) == labels).mean()
    rows = [("file", "size", "latency", "accuracy", "same class as Keras")]
    rows.append(("model.keras", _size(run.folder / "model.keras"), "", f"{accuracy:.2%}", ""))
    for kind in formats:
        path = run.folder / EXPORTS[kind]
        draft = path.with_stem(f"{path.stem}.partial")
        try:
            with quiet_startup(), warnings.catch_warnings(action="ignore"):
                _write(fold_batch_norm(model), kind, draft, data)
                result = _run(_onnx(draft) if kind == "onnx" else _litert(draft), batches)
            difference = np.abs(result.probabilities - expected).max()
            if kind != "litert_int8" and not difference <= TOLERANCE:
                raise ValueError(
                    f"{path.name} gave other probabilities than the Keras model, by up to "
                    f"{difference:.2g}, and was not kept. Use the SavedModel, or another format."
                )
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        guesses = result.probabilities.argmax(1)
        own, same = (guesses == labels).mean(), (guesses == expected.argmax(1)).mean()
        latency = f"{1000 * statistics.median(result.seconds):.2f} ms"
        rows.append((path.name, _size(path), latency, f"{own:.2%}", f"{same:.2%}"))
        if accuracy - own > INT8_LOSS + 1e-9:
            warnings.warn(
                f"{path.name} is {100 * (accuracy - own):.1f} points less accurate than the Keras "
                "model. If that matters, use --export=litert.",
                stacklevel=2,
            )
    print(f"Exported to {run.folder}; latency is for one image, on one thread of this machine:")
    print(text_table(rows))


def _write(model: Any, kind: str, path: Path, data: ImageData) -> None:
    # LiteRT's fast kernels want a fixed batch, and a phone has one photo at a time.
    shape = (None if kind == "onnx" else 1, *data.input_shape)
    options: dict[str, Any] = {"input_signature": [tf.TensorSpec(shape, "float32", "images")]}
    if kind == "litert_int8":
        model = ready_for_int8(model)
        options.update(
            optimizations=[tf.lite.Optimize.DEFAULT],
            representative_dataset=lambda: (
                [x] for x, _ in itertools.islice(data.train(1), CALIBRATION_IMAGES)
            ),
        )
    model(np.zeros((1, *data.input_shape), "float32"))
    model.export(str(path), "onnx" if kind == "onnx" else "litert", verbose=False, **options)


def _litert(path: Path) -> Runtime:
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(str(path), num_threads=1).get_signature_runner("serving_default")
    return lambda images: next(iter(runner(images=images).values()))


def _onnx(path: Path) -> Runtime:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    return lambda images: session.run(None, {session.get_inputs()[0].name: images})[0]


def _run(runtime: Runtime, batches: list[tuple[np.ndarray, np.ndarray]]) -> Result:
    outputs, seconds = [], []
    for image in (image for images, _ in batches for image in images):
        started = time.perf_counter()
        outputs.append(runtime(image[None]))
        seconds.append(time.perf_counter() - started)
    return Result(as_probabilities(np.concatenate(outputs)), seconds)


def _size(path: Path) -> str:
    return f"{path.stat().st_size / 1e6:.2f} MB"
