"""From the trained model to a finished output folder."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends import model_speeds
from keras_prunetrain.cli import outputs, ownership
from keras_prunetrain.cli.finished import BATCH_SIZE, FinishedRun
from keras_prunetrain.cli.options import network_name
from keras_prunetrain.cli.preprocessing import described
from keras_prunetrain.data import ImageData
from keras_prunetrain.exporting.folding import portable_copy
from keras_prunetrain.exporting.gating import gate_channels
from keras_prunetrain.exporting.runtimes import are_probabilities
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.reporting.evaluation import evaluate
from keras_prunetrain.reporting.gallery import Gallery
from keras_prunetrain.reporting.report import write_report
from keras_prunetrain.saving.formats import PREPROCESSING
from keras_prunetrain.saving.run_log import save_run_log

_PUBLIC_DATA = ("Bundled ", "tensorflow-datasets ")


def about(flags: Any, folder: Path, data: ImageData) -> dict[str, str]:
    """The run log's words for this run. The log is for sharing, so they name no file or path."""
    name = folder.name or "run"
    is_own = flags.initial_model or Path(flags.model).is_dir()
    if is_own and name == f"{network_name(flags)}-{flags.method}":
        name = f"initial_model-{flags.method}"
    source = data.description.partition(": ")[0]
    held_out = "validation" if flags.validation_fraction else "held-out"
    dataset = (
        f"{source if source.startswith(_PUBLIC_DATA) else 'Own data'}: {data.train_size:,} "
        f"training and {data.test_size:,} {held_out} images, {len(data.class_names):,} classes, "
        f"{'x'.join(map(str, data.input_shape))}"
    )
    return {"name": name, "method": flags.method, "dataset": dataset}


def finish(flags: Any, folder: Path, model: Any, data: ImageData, log: dict[str, Any]) -> None:
    print("Saving the model, and scoring the saved file ...", flush=True)
    ownership.claim(folder, ownership.AT_THE_END)
    ownership.delete(folder, ownership.SAVED_MODEL)  # A failed write leaves TensorFlow's drafts.
    keras.config.set_dtype_policy("float32")
    portable = portable_copy(model)
    outputs.write_results(folder, portable, data.input_shape, data.class_names)
    gives_probabilities = are_probabilities(np.asarray(portable(np.zeros((1, *data.input_shape)))))
    fields = described(data.framing, gives_probabilities) | asdict(data.framing)
    PREPROCESSING.write(folder / ownership.PREPROCESSING, **fields)
    batches, scored = data.test(BATCH_SIZE), f"{data.test_size:,} held-out images"
    answers, gallery = FinishedRun(folder).probabilities, Gallery(data.class_names)
    evaluation = evaluate(answers, batches, data.class_names, scored, gallery.add)
    gallery.write(folder / ownership.GALLERY, scored)
    gating = _compare_gating(portable, flags.threshold, data) if flags.method == "gating" else None
    shipped = {"file": ownership.MODEL, "bytes": (folder / ownership.MODEL).stat().st_size}
    log = {**log, "evaluation": evaluation, "gating": gating, "shipped": shipped}
    write_report(log, folder / ownership.REPORT)
    save_run_log(log, folder / ownership.RUN_LOG)


def _compare_gating(model: Any, threshold: float, data: ImageData) -> dict[str, Any]:
    models = {"union": model, "gating": gate_channels(model, threshold)}
    shapes: list[tuple[int, ...]] = [(1, *data.input_shape)]
    speeds = model_speeds(list(models.values()), tf.TensorSpec(shapes[0]), [100])[0]
    return {
        name: {"flops": Cost.of(ChannelGraph(m, (), shapes)).flops, "images_per_second": speed}
        for (name, m), speed in zip(models.items(), speeds, strict=True)
    }
