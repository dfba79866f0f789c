"""`--export`: files for phones and other runtimes, each checked in the runtime that it is for."""

import math
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends import median_seconds
from keras_prunetrain.cli import identity, ownership
from keras_prunetrain.cli.finished import FinishedRun
from keras_prunetrain.cli.shipped_file import (
    ShippedFile,
    as_classifier,
    image_examples,
    name_of,
    smallest_format,
)
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.checked import checked_file
from keras_prunetrain.exporting.converting import Form
from keras_prunetrain.exporting.examples import CALIBRATION_EXAMPLES
from keras_prunetrain.exporting.formats import FORMATS
from keras_prunetrain.exporting.placing import place
from keras_prunetrain.exporting.result import Export, table
from keras_prunetrain.exporting.runtimes import open_file
from keras_prunetrain.exporting.saved_model import tensorflow_writing
from keras_prunetrain.measuring.bench import BURST_SECONDS
from keras_prunetrain.reporting.report import write_report
from keras_prunetrain.reporting.shipped import missed_budgets
from keras_prunetrain.saving.run_log import load_run_log, save_run_log


def export(run: FinishedRun, flags: Any, data: ImageData, dense: Any = None) -> None:
    """The smallest file goes into the run's log and report, beside `dense` if that is at hand."""
    source, log, results = run.folder / ownership.MODEL, load_run_log(run.folder), []
    with tf.device("CPU"):
        model = keras.models.load_model(source, compile=False)
    # The one that is likeliest to fail comes last, so that it costs no other.
    for kind in sorted(flags.export, key=lambda kind: kind.count("_")):
        print(f"Exporting to {kind}, and checking the file ...", flush=True)
        is_limited = run.identity.get(identity.BUDGETS_FORMAT) == kind
        budgets = log.get("measured_budgets", {}) if is_limited else {}
        result, form = _write(run, model, kind, data, flags.int8_tolerance, budgets)
        results.append(result)
        if kind == smallest_format(flags.export):
            log["shipped"] = _entry(result, kind) | _beside(dense, result, kind, form, data)
    write_report(log, run.folder / ownership.REPORT)
    save_run_log(log, run.folder / ownership.RUN_LOG)
    print(f"Exported to {run.folder}; latency is for one image, on one thread of this machine:")
    print(table(results, ownership.MODEL, source.stat().st_size / 1e6))
    if missed := missed_budgets(log):
        warnings.warn(f"{log['shipped']['file']} misses {' and '.join(missed)}.", stacklevel=2)


def _write(
    run: FinishedRun, model: Any, kind: str, data: ImageData, tolerance: float, budgets: Any
) -> tuple[Export, Form]:
    examples, path = (
        image_examples(data, kind, CALIBRATION_EXAMPLES),
        run.folder / ownership.EXPORTS[kind],
    )
    size, seconds = (budgets.get(x) or math.inf for x in ("target_size", "target_latency"))
    fits = partial(_fits, size, seconds)
    with tensorflow_writing(path), tempfile.TemporaryDirectory() as folder:
        model = as_classifier(model, examples)
        result, form = checked_file(model, kind, examples, Path(folder), run.about, tolerance, fits)
        ownership.claim(run.folder, [name := name_of(kind, form)])
        place(result.path, run.folder / name)
    for earlier in ownership.own_names(run.folder) & set(ownership.export_names(kind)) - {name}:
        ownership.delete(run.folder, earlier)
    return replace(result, path=run.folder / name), form


def _fits(size: float, seconds: float, later: Export, first: Export) -> bool:
    """No form is expected to beat the first, whatever the machine's load is now."""
    is_fast = later.milliseconds <= max(1e3 * seconds, first.milliseconds)
    return is_fast and later.megabytes <= size / 1e6


def _entry(result: Export, kind: str) -> dict[str, Any]:
    return {
        "file": result.path.name,
        "form": result.precision,
        "runtime": FORMATS[kind].runtime,
        "accuracy": result.accuracy,
        "bytes": result.path.stat().st_size,
        "seconds": result.milliseconds / 1e3,
    }


def _beside(dense: Any, result: Export, kind: str, form: Form, data: ImageData) -> dict[str, float]:
    """The dense network's figures in the same form. The two files are timed in turns."""
    if dense is None:
        return {}
    (runtime := ShippedFile([kind], data)).take_form(form)
    other, image = runtime.load(dense, None, is_estimate=False), next(iter(data.test(1)))[0]
    own = partial(open_file(result.path, kind), {"images": image.numpy()})
    seconds, dense_seconds = median_seconds([own, other.run], 9, BURST_SECONDS)
    return {"seconds": seconds, "dense_seconds": dense_seconds, "dense_bytes": other.size}
