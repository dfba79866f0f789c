"""One network as three LiteRT files."""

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


def write_files(trial: Trial, folder: Path) -> dict[str, Any]:
    """Every second test image calibrates and checks, and the others give the accuracy."""
    images = Images(trial, trial.work.image_size)
    model, (x, y) = _trained(trial, images), map(np.concatenate, zip(*images.scored(), strict=True))
    paths = {name: folder / f"{name}.tflite" for name in ("float", "ours", "stock")}
    ours = export_model(model, paths["ours"], "litert_int8", data=(x[::2], y[::2]))
    samples = np.split(x[::2], len(x[::2]))[:: 1 + len(x[::2]) // CALIBRATION_EXAMPLES]
    options: dict[str, Any] = {"input_signature": [tf.TensorSpec(samples[0].shape, name="images")]}
    model.export(paths["float"], "litert", verbose=False, **options)
    options["optimizations"] = [tf.lite.Optimize.DEFAULT]
    options["representative_dataset"] = lambda: ([one] for one in samples)
    model.export(paths["stock"], "litert", verbose=False, **options)
    result: dict[str, Any] = {"form": ours.precision, "notes": ours.notes}
    for name, path in paths.items():
        run = open_file(path, "litert")
        answers = [run({"images": one[None]})["output_0"].argmax() for one in x[1::2]]
        result[name] = np.mean(answers == y[1::2]), path.stat().st_size / 1e6
    return result


def time_files(folder: Path, size: int) -> dict[str, float]:
    """Milliseconds for one image, in turns."""
    paths, image = sorted(folder.glob("*.tflite")), np.full((1, size, size, 3), 99, "float32")
    runs = [partial(open_file(path, "litert"), {"images": image}) for path in paths]
    return {x.stem: 1e3 * own for x, own in zip(paths, median_seconds(runs, 9, 0.05), strict=True)}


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
