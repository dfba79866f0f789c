"""`--export`: files for phones and other runtimes, each checked in the runtime that it is for."""

import itertools
import math
import warnings
from functools import partial

import keras
import tensorflow as tf

from keras_prunetrain.cli import identity, ownership
from keras_prunetrain.cli.finished import BATCH_SIZE, FinishedRun
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.checked import CALIBRATION_EXAMPLES, Examples, write_checked
from keras_prunetrain.exporting.result import Export, table
from keras_prunetrain.saving.run_log import load_run_log
from prunetrain_command.environment import quiet_startup


def export(run: FinishedRun, formats: list[str], data: ImageData) -> None:
    source = run.folder / ownership.MODEL
    with tf.device("CPU"):
        model = keras.models.load_model(source, compile=False)
    count = CALIBRATION_EXAMPLES if "litert_int8" in formats else 1
    samples = [x.numpy() for x, _ in itertools.islice(data.train(1), count)]
    examples, results = Examples(samples, partial(data.test, BATCH_SIZE)), []
    for kind in formats:
        path = run.folder / ownership.EXPORTS[kind]
        is_limited = run.identity.get(identity.BUDGETS_FORMAT) == kind
        budgets = load_run_log(run.folder).get("measured_budgets", {}) if is_limited else {}
        size, seconds = (budgets.get(x) or math.inf for x in ("target_size", "target_latency"))
        claim = partial(ownership.claim, run.folder, [path.name])
        fits = partial(_fits, size, seconds)
        results.append(write_checked(model, kind, path, examples, fits, quiet_startup, claim))
        if path.stat().st_size > size:
            warnings.warn(f"{path.name} is over its budget of {size / 1e6:.3g} MB.", stacklevel=2)
    print(f"Exported to {run.folder}; latency is for one image, on one thread of this machine:")
    print(table(results, ownership.MODEL, source.stat().st_size / 1e6))


def _fits(size: float, seconds: float, mended: Export, first: Export) -> bool:
    """The first file met the latency when it was chosen, whatever the machine's load is now."""
    is_fast = mended.milliseconds <= max(1e3 * seconds, first.milliseconds)
    return is_fast and mended.megabytes <= size / 1e6
