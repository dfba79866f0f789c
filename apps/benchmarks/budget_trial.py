"""One run under a budget, whose size and latency are then measured afresh, by other code."""

import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

from benchmarks import networks
from benchmarks.images import Images
from benchmarks.keras_trial import accuracy_of, batches_of, classes_of
from benchmarks.trial import WARM_UP, Trial
from keras_prunetrain import PruneTrainCallback, export_model
from keras_prunetrain.cli.shipped_file import ShippedFile
from keras_prunetrain.data import load_data
from keras_prunetrain.data.decode import Framing
from keras_prunetrain.instant.planning import Planner
from keras_prunetrain.instant.preview import BUDGETS, preview_in
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.settings import Settings
from keras_prunetrain.surgery.copies import copy_model
from keras_prunetrain.training.callback import adapter_of

TURNS = 30


def _fit(model: Any, trial: Trial, images: Images, callback: Any, **more: Any) -> None:
    warm = max(1, round(WARM_UP * trial.steps))
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, trial.steps - warm, warmup_target=trial.work.learning_rate, warmup_steps=warm
    )
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(rate), loss, metrics=["accuracy"])
    data = batches_of(images)
    model.fit(
        data, steps_per_epoch=trial.steps, callbacks=[callback], shuffle=False, verbose=0, **more
    )


def _shipped(model: Any, kind: str | None, image: np.ndarray) -> tuple[Callable[[], Any], int]:
    """A call of `model` in a format's runtime, or else in TensorFlow, and its bytes there."""
    if kind is None:
        function, x = tf.function(lambda x: model(x, training=False)), tf.constant(image)
        return lambda: function(x).numpy(), sum(w.nbytes for w in model.get_weights())
    with tempfile.TemporaryDirectory() as folder:
        path = export_model(
            model, Path(folder, "model"), kind, data=image, tolerance=1, verbose=False
        ).path
        content = path.read_bytes()
    runner = Interpreter(model_content=content, num_threads=1).get_signature_runner()
    return lambda: runner(images=image), len(content)


def _milliseconds(calls: list[Callable[[], Any]]) -> list[float]:
    times: list[list[float]] = [[] for _ in calls]
    for call, own in list(zip(calls, times, strict=True)) * TURNS:
        for _ in range(10):
            started = time.perf_counter()
            call()
            own.append(1e3 * (time.perf_counter() - started))
    return [statistics.median(own) for own in times]


def run(trial: Trial, options: dict[str, Any], kind: str | None) -> dict[str, Any]:
    """`options` are the callback's. They apply to the format `kind`, as in the command."""
    model, images = networks.dense(trial, classes_of(trial)), Images(trial, trial.work.image_size)
    dense, image = copy_model(model), next(images.scored())[0][:1]
    dense_call, dense_size = _shipped(dense, kind, image)
    if share := options.get("target_size"):  # In bytes, as the dense file is an untrained one.
        options = {"target_size": f"{share * dense_size}B"}
    callback = PruneTrainCallback(**options)
    if kind:  # A few steps teach it little, so the form isn't left to its accuracy.
        data = load_data(trial.data, native_limit=None)
        adapter_of(callback).runtime = ShippedFile([kind], data, tolerance=1)
    _fit(model, trial, images, callback)
    call, size = _shipped(model, kind, image)
    return {
        "bytes": [dense_size, size],
        "milliseconds": _milliseconds([dense_call, call]),
        "flops_ratio": model.history.history["flops_ratio"][-1],
        "accuracy": accuracy_of(model, images) if trial.work.epochs else None,
    }


def shrink(trial: Trial, drop: float) -> dict[str, Any]:
    """Under `max_drop`. The model is trained first, or else its head is fitted."""
    size, model = trial.work.image_size, networks.dense(trial, classes_of(trial))
    images, test = Images(replace(trial, validate=True), size), Images(trial, size)
    held_out = tuple(map(np.concatenate, zip(*images.scored(), strict=True)))
    still = replace(trial, work=replace(trial.work, learning_rate=0.0))
    if trial.work.is_pretrained:
        _fit(model, still, images, _HeadOnly(target_flops=1, penalty_ratio=0))
    else:
        _fit(model, trial, images, PruneTrainCallback(target_flops=None, penalty_ratio=0))

    def figures() -> dict[str, float]:
        megabytes = sum(weight.nbytes for weight in model.get_weights()) / 1e6
        scores = {"validation": accuracy_of(model, images), "test": accuracy_of(model, test)}
        return {**scores, "megabytes": megabytes, "macs": networks.macs(model, size)}

    before, started = figures(), time.perf_counter()
    gentle = replace(trial, work=replace(trial.work, learning_rate=trial.work.learning_rate / 3))
    _fit(model, gentle, images, PruneTrainCallback(max_drop=drop), validation_data=held_out)
    return {"seconds": time.perf_counter() - started, "before": before, "after": figures()}


class _HeadOnly(PruneTrainCallback):
    """Ends the `fit` after the head's fit and one step."""

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.model.stop_training = True


def measuring_time(kind: str | None) -> dict[str, Any]:
    """For ImageNet's ResNet50: the seconds of `preview`, and of all that a latency budget adds."""
    model = keras.applications.ResNet50(weights=None)
    data = load_data(max_examples=10, framing=Framing((224, 224, 3)))
    runtime = ShippedFile([kind], data) if kind else Runtime()
    started = time.perf_counter()
    print(preview_in(runtime, model, BUDGETS, None, exclude=()), flush=True)
    previewed = time.perf_counter()
    Planner(Prunable(model), Settings(target_latency=0.5), runtime).by_weights()
    return {"preview": previewed - started, "budget": time.perf_counter() - previewed}
