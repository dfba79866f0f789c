"""The arms that run on Keras. All but the stock ones use the fast step."""

import gc
import math
import pickle
import time
from itertools import islice
from pathlib import Path
from typing import Any

import keras
import numpy as np

from benchmarks import networks
from benchmarks.images import Images
from benchmarks.sentences import Sentences
from benchmarks.trial import UNTRAINED, Clock, Outline, Trial, peak_memory
from keras_prunetrain import PruneTrainCallback, prune
from keras_prunetrain.instant.scoring import before_first_step
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.moves.front import find_front
from keras_prunetrain.settings import Settings

WEIGHT_DECAY = 5e-4


def run(trial: Trial, outline: Path | None = None, turns: Any = None) -> dict[str, Any]:
    """`outline` has the initial weights, for a backend that would draw others."""
    imported = peak_memory()
    work, model = trial.work, networks.dense(trial, classes_of(trial))
    if outline is not None:
        stored = pickle.loads(outline.read_bytes()).calls
        for call, (*_, weights) in zip(_calls(model, trial), stored, strict=True):
            call.operation.set_weights(weights)
    dense_macs = networks.macs(model, work.image_size)
    if (made := networks.rival(trial, model)) is None:
        return {}
    model, size = made
    del made
    gc.collect()
    examples = Sentences(trial) if work.is_text else Images(trial, size)
    if trial.arm in UNTRAINED:
        return _untrained(trial, model, Images(trial, size), dense_macs, imported)
    if work.is_pretrained and trial.arm not in ("dense", "ours", "jax", "jax_ours"):
        networks.hasten_statistics(model)
    if trial.is_frozen and (front := find_front(networks.graph_at(model, size))):
        for variable in front.variables:
            variable.trainable = False
    _compile(model, trial)
    data = batches_of(examples)
    callback = PruneTrainCallback(penalty_ratio=0, target_flops=None)
    if work.is_pretrained and trial.arm != "dense":  # It fits the head, and removes nothing.
        callback = PruneTrainCallback(penalty_ratio=0, target_flops=1)
    if trial.arm in ("ours", "jax_ours"):
        callback = PruneTrainCallback(target_flops=work.target_flops)
    epochs = math.gcd(work.epochs, trial.steps) if trial.seconds is None else 1

    clock = Clock(trial, imported, turns)
    keras.Model.fit(  # A keras-hub task's own would tune the pipeline.
        model,
        data,
        epochs=epochs,
        steps_per_epoch=trial.steps // epochs if trial.seconds is None else 10**9,
        callbacks=[*[callback] * (trial.arm not in ("stock", "jax")), _Pacer(clock)],
        shuffle=False,
        verbose=0,
    )
    result: dict[str, Any] = clock.figures()

    result["accuracy"] = accuracy_of(model, examples)
    result["flops_ratio"] = networks.macs(model, size) / dense_macs
    if trial.arm == "ours":
        log = callback.run_log
        result["rebuild_seconds"] = sum(rebuild["seconds"] for rebuild in log["rebuilds"])
        result["inference"] = log["inference"]["100"]["pruned"] / log["inference"]["100"]["dense"]
        result["remarks"] = log.get("remarks", [])
        return {**result, "widths": [layer["after"] for layer in log["layers"]]}
    return result


def accuracy_of(model: Any, examples: Images | Sentences) -> float:
    hits = [model.predict_on_batch(x).argmax(1) == y for x, y in examples.scored()]
    return float(np.concatenate(hits).mean())


def batches_of(examples: Images | Sentences) -> Any:
    if keras.backend.backend() != "tensorflow":
        return examples.training()
    import tensorflow as tf

    specs = tf.nest.map_structure(
        lambda x: tf.TensorSpec(x.shape, x.dtype), next(examples.training())
    )
    options = tf.data.Options()
    options.autotune.enabled = False
    data = tf.data.Dataset.from_generator(examples.training, output_signature=specs)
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


def with_fitted_head(model: Any, trial: Trial, images: Images) -> Any:
    """A copy, as the trial's own run would have it before the first step."""
    _compile(model, trial)
    batches = islice(images.training(), max(len(images) // trial.work.batch_size, 1))
    settings = Settings(target_flops=1, penalty_ratio=0)
    return before_first_step(
        model, Pool.of_batches(batches, 1.0), settings, trial.work.epochs
    ).model


def _untrained(
    trial: Trial, model: Any, images: Images, dense_macs: float, imported: int
) -> dict[str, Any]:
    """With `prune`, only that is timed."""
    clock, model = Clock(trial, imported), with_fitted_head(model, trial, images)
    if trial.knob:
        batches = islice(images.training(), len(images) // trial.work.batch_size)
        x = np.concatenate([x for x, _ in batches])
        clock, model = Clock(trial, imported), prune(model, target_flops=float(trial.knob), data=x)
    ratio = networks.macs(model, trial.work.image_size) / dense_macs
    return {**clock.figures(), "accuracy": accuracy_of(model, images), "flops_ratio": ratio}


def _calls(model: Any, trial: Trial) -> list[Any]:
    return networks.graph_at(model, trial.work.image_size).calls


def write_outline(trial: Trial, path: Path) -> dict[str, Any]:
    """Stores the dense network, with its initial weights, for another framework's process."""
    model, seconds, front = networks.dense(trial, classes_of(trial)), 0.0, None
    if trial.work.is_pretrained and trial.arm.startswith("torch"):
        images, started = Images(trial, trial.work.image_size), time.perf_counter()
        model, seconds = with_fitted_head(model, trial, images), time.perf_counter() - started
        networks.hasten_statistics(model)
        front = find_front(networks.graph_at(model, trial.work.image_size))
    frozen, calls, names = set(map(id, front.variables if front else ())), [], []
    for call in _calls(model, trial):
        layer = call.operation
        sources = [x.producer.name if x.producer else "images" for x in call.inputs]
        config = {k: v for k, v in layer.get_config().items() if not isinstance(v, dict)}
        calls.append((type(layer).__name__, call.name, sources, config, layer.get_weights()))
        names += [call.name] if frozen & set(map(id, layer.weights)) else []
    path.write_bytes(pickle.dumps(Outline(calls, names, seconds)))
    return {}
