"""`--export`: files for phones and other runtimes, each checked in the runtime that it is for."""

import statistics
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.cli import ownership
from keras_prunetrain.cli.finished import BATCH_SIZE, FinishedRun
from keras_prunetrain.cli.summary import text_table
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.converting import convert
from keras_prunetrain.exporting.runtimes import Result, as_probabilities, run_file
from keras_prunetrain.exporting.saved_model import tensorflow_writing
from keras_prunetrain.saving.files import drafting
from prunetrain_command.environment import quiet_startup

CALIBRATION_IMAGES = 300
# A float file whose probabilities are further than this from Keras's is wrong.
TOLERANCE = 1e-3
# An int8 file that loses more accuracy than this gets a warning.
INT8_LOSS = 0.01


def export(run: FinishedRun, formats: list[str], data: ImageData) -> None:
    batches = data.test(BATCH_SIZE)
    labels = np.concatenate([y.numpy().argmax(1) for _, y in batches])
    # A GPU rounds float32 products to 10 bits (TF32), so its outputs could fail a correct file.
    with tf.device("CPU"):
        model = keras.models.load_model(run.folder / ownership.MODEL, compile=False)
        reference = tf.function(lambda images: model(images, training=False))
        expected = as_probabilities(np.concatenate([reference(x) for x, _ in batches]))
    accuracy = (expected.argmax(1) == labels).mean()
    rows = [("file", "size", "latency", "accuracy", "same class as Keras")]
    rows.append((ownership.MODEL, _size(run.folder / ownership.MODEL), "", f"{accuracy:.2%}", ""))
    for kind in formats:
        path = run.folder / ownership.EXPORTS[kind]
        with drafting(path, f".partial{path.suffix}") as draft, tensorflow_writing(path):
            images = (image for x, _ in batches for image in x.numpy())
            result = write_and_run(model, kind, draft, data, images, CALIBRATION_IMAGES)
            difference = np.abs(result.probabilities - expected).max()
            if kind != "litert_int8" and not difference <= TOLERANCE:
                raise ValueError(
                    f"{path.name} gave other probabilities than the Keras model, by up to "
                    f"{difference:.2g}, and was not kept. Use the SavedModel, or another format."
                )
            ownership.claim(run.folder, [path.name])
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


def write_and_run(
    model: Any,
    kind: str,
    path: Path,
    data: ImageData,
    images: Iterable[np.ndarray],
    calibration_images: int,
) -> Result:
    """Converts `model`, and gives `images` to the file in its own runtime."""
    named = path.with_name(ownership.EXPORTS[kind])
    with (
        explained(f"{kind}; try another --export, or none"),
        tensorflow_writing(named),
        quiet_startup(),
        warnings.catch_warnings(action="ignore"),
        tf.device("CPU"),
    ):
        convert(model, kind, path, data, calibration_images)
        return run_file(path, kind, images)


@contextmanager
def explained(target: str) -> Iterator[None]:
    """Turns a converter's or a runtime's failure, of whatever class, into one line."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        cause = cause if len(cause) <= 400 else f"{cause[:200]} ... {cause[-200:]}"
        raise ValueError(
            f"This network can't be exported to {target}. {type(error).__name__}: {cause}"
        ) from error


def _size(path: Path) -> str:
    return f"{path.stat().st_size / 1e6:.2f} MB"
