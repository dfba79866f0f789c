"""The arms that run on Keras. All but the stock ones use the fast step."""

import gc
import math
import pickle
from pathlib import Path
from typing import Any

import keras
import numpy as np

from benchmarks import networks
from benchmarks.images import Images
from benchmarks.trial import Clock, Trial, peak_memory
from keras_prunetrain import PruneTrainCallback

WEIGHT_DECAY = 5e-4


def run(trial: Trial, outline: Path | None = None, turns: Any = None) -> dict[str, Any]:
    """`outline` has the initial weights, for a backend that would draw others."""
    imported = peak_memory()
    work, model = trial.work, networks.dense(trial, classes_of(trial))
    if outline is not None:
        for layer, (*_, weights) in zip(
            model.layers[1:], pickle.loads(outline.read_bytes()), strict=True
        ):
            layer.set_weights(weights)
    dense_macs = networks.macs(model, work.image_size)
    if (made := networks.rival(trial, model)) is None:
        return {}
    model, size = made
    del made
    gc.collect()
    images = Images(trial, size)
    _compile(model, trial)
    data = batches_of(images, work.batch_size)
    callback = PruneTrainCallback(penalty_ratio=0, target_flops=None)
    if work.is_pretrained and trial.arm != "dense":  # It fits the head, and removes nothing.
        callback = PruneTrainCallback(penalty_ratio=0, target_flops=1)
    if trial.arm in ("ours", "jax_ours"):
        callback = PruneTrainCallback(target_flops=work.target_flops)
    epochs = math.gcd(work.epochs, trial.steps) if trial.seconds is None else 1

    clock = Clock(trial, imported, turns)
    model.fit(
        data,
        epochs=epochs,
        steps_per_epoch=trial.steps // epochs if trial.seconds is None else 10**9,
        callbacks=[*[callback] * (trial.arm not in ("stock", "jax")), _Pacer(clock)],
        shuffle=False,
        verbose=0,
    )
    result: dict[str, Any] = clock.figures()

    result["accuracy"] = accuracy_of(model, images)
    result["flops_ratio"] = networks.macs(model, size) / dense_macs
    if trial.arm == "ours":
        log = callback.run_log
        result["rebuild_seconds"] = sum(rebuild["seconds"] for rebuild in log["rebuilds"])
        result["inference"] = log["inference"]["100"]["pruned"] / log["inference"]["100"]["dense"]
        result["remarks"] = log.get("remarks", [])
        return {**result, "widths": [layer["after"] for layer in log["layers"]]}
    return result


def accuracy_of(model: Any, images: Images) -> float:
    hits = [model.predict_on_batch(x).argmax(1) == y for x, y in images.scored()]
    return float(np.concatenate(hits).mean())


def batches_of(images: Images, size: int) -> Any:
    if keras.backend.backend() != "tensorflow":
        return images.training()
    import tensorflow as tf

    specs = tf.TensorSpec((size, *images.shape)), tf.TensorSpec(size, "int64")
    options = tf.data.Options()
    options.autotune.enabled = False
    data = tf.data.Dataset.from_generator(images.training, output_signature=specs)
    return data.prefetch(2).with_options(options)


def classes_of(trial: Trial) -> int:
    with np.load(trial.data) as file:
        return int(file["y_train"].max()) + 1


def _compile(model: Any, trial: Trial) -> None:
    optimizer = keras.optimizers.Adam(0.0)
    if not trial.work.is_pretrained:
        optimizer = keras.optimizers.SGD(0.0, 0.9, nesterov=True)
        for variable in model.trainable_weights:
            variable.regularizer = keras.regularizers.L2(WEIGHT_DECAY / 2)
    model.compile(optimizer, keras.losses.SparseCategoricalCrossentropy(True, dtype="float32"))


class _Pacer(keras.callbacks.Callback):
    """Sets each step's learning rate from the clock, and stops when the time is up."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._clock.stepped()
        self.model.optimizer.learning_rate.assign(self._clock.learning_rate)
        self.model.stop_training = self._clock.done >= 1 and batch + 1 < self.params["steps"]


def write_outline(trial: Trial, path: Path) -> dict[str, Any]:
    """Stores the dense network, with its initial weights, for another framework's process."""
    model = networks.dense(trial, classes_of(trial))
    calls = []
    for layer in model.layers[1:]:
        sources = [x._keras_history.operation.name for x in keras.tree.flatten(layer.input)]
        config = {k: v for k, v in layer.get_config().items() if not isinstance(v, dict)}
        calls.append((type(layer).__name__, layer.name, sources, config, layer.get_weights()))
    path.write_bytes(pickle.dumps(calls))
    return {}
