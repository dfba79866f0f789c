"""One network as three LiteRT files."""

import tempfile
import time
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from benchmarks import keras_trial, networks
from benchmarks.images import Images
from benchmarks.trial import Trial
from keras_prunetrain import PruneTrainCallback, export_model
from keras_prunetrain.backends.inference import median_seconds
from keras_prunetrain.exporting.examples import CALIBRATION_EXAMPLES
from keras_prunetrain.exporting.runtimes import open_file


def run(trial: Trial) -> dict[str, Any]:
    """Every second test image calibrates and checks, and the others give the accuracy."""
    images = Images(trial, trial.work.image_size)
    model, (x, y) = _trained(trial, images), map(np.concatenate, zip(*images.scored(), strict=True))
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, f"{name}.tflite") for name in ("float", "ours", "stock")}
        started = time.perf_counter()
        ours = export_model(model, paths["ours"], "litert_int8", data=(x[::2], y[::2]))
        paths["ours"], result = ours.path, {"seconds": time.perf_counter() - started}
        samples = np.split(x[::2], len(x[::2]))[:: 1 + len(x[::2]) // CALIBRATION_EXAMPLES]
        options: dict[str, Any] = {
            "input_signature": [tf.TensorSpec(samples[0].shape, name="images")]
        }
        model.export(paths["float"], "litert", verbose=False, **options)
        options |= {
            "optimizations": [tf.lite.Optimize.DEFAULT],
            "representative_dataset": lambda: ([one] for one in samples),
        }
        model.export(paths["stock"], "litert", verbose=False, **options)
        runs = {name: open_file(path, "litert") for name, path in paths.items()}
        seconds = median_seconds([partial(r, {"images": x[:1]}) for r in runs.values()], 9, 0.05)
        figures = {}
        for (name, own), each in zip(runs.items(), seconds, strict=True):
            answers = [own({"images": one[None]})["output_0"].argmax() for one in x[1::2]]
            figures[name] = (
                np.mean(answers == y[1::2]),
                paths[name].stat().st_size / 1e6,
                each * 1e3,
            )
    keras_accuracy = np.mean(model.predict(x[1::2], verbose=0).argmax(1) == y[1::2])
    return {
        **result,
        **figures,
        "keras": keras_accuracy,
        "form": ours.precision,
        "notes": ours.notes,
    }


def _trained(trial: Trial, images: Images) -> Any:
    """Dense, it has only a fitted head."""
    model = networks.dense(trial, images.classes)
    if trial.flops == 1:
        return keras_trial.with_fitted_head(model, trial, images)
    warm = trial.steps // 10
    peak = {"warmup_target": trial.work.learning_rate, "warmup_steps": warm}
    rate = keras.optimizers.schedules.CosineDecay(0.0, trial.steps - warm, **peak)
    model.compile(keras.optimizers.Adam(rate), keras.losses.SparseCategoricalCrossentropy(True))
    x, y = map(np.concatenate, zip(*islice(images.training(), trial.steps), strict=True))
    callback = PruneTrainCallback(target_flops=trial.flops)
    model.fit(x, y, trial.work.batch_size, callbacks=[callback], verbose=0)
    return model
