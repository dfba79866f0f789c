"""Ratios that need no training run. Each pair is timed in turns, so that noise hits both alike."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import keras
import numpy as np
import psutil
import tensorflow as tf

from benchmarks.turns import step_ratios
from keras_prunetrain import PruneTrainCallback, build_model
from keras_prunetrain.backends import Feed
from keras_prunetrain.backends.inference import median_seconds
from keras_prunetrain.backends.penalty import Penalty
from keras_prunetrain.backends.step import StepInputs
from keras_prunetrain.backends.tensorflow.runner import Runner
from keras_prunetrain.backends.tensorflow.train_step import StepTotals, TrainStep, on_device
from keras_prunetrain.internals.trainer import build_training_state
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.switches import Switches

Figures = dict[str, float]


def _compile(model: Any, rate: float) -> None:
    for weight in model.trainable_weights:
        weight.regularizer = keras.regularizers.L2(2.5e-4)
    loss = keras.losses.CategoricalCrossentropy(from_logits=True, dtype="float32")
    model.compile(keras.optimizers.SGD(rate, 0.9), loss, metrics=["accuracy"], jit_compile=False)


def _step(model: Any, pruning: bool = False, fast: bool = True) -> Callable[[], Any]:
    data = tf.random.normal((128, 32, 32, 3)), tf.one_hot(tf.zeros(128, "int32"), 10)
    if not model.compiled:
        _compile(model, 1e-3)
        build_training_state(model, data)
    graph, feed = Prunable(model), Feed(model.distribute_strategy)
    feed.start(iter(tf.data.Dataset.from_tensors(data)), 1)
    penalty, switches = (Penalty(graph), Switches(graph)) if pruning else (None, None)
    layers = model.layers if fast else []
    train_step = TrainStep(model, penalty, switches, [], layers, None, replica_size=128)
    masks = switches.masks(Plan(), Plan()) if switches else ()
    inputs = on_device(StepInputs(1e-4, scores=pruning, masks=masks))
    totals = [tf.zeros(shape, "float64") for shape in ((), (), switches.length if switches else 0)]
    runner = Runner(model, feed, train_step.__call__)
    (step := partial(runner.one, feed.next() or [], inputs, StepTotals(*totals)))()
    return step


def step_overhead() -> Figures:
    figures = {}
    for name in ("vgg11", "resnet32"):
        model = build_model(name)
        steps = [_step(model), _step(model, pruning=True), _step(model, fast=False)]
        fast, pruning, stock = median_seconds(steps, seconds=60)
        figures[f"{name}: step with penalty and scoring / without"] = pruning / fast
        figures[f"{name}: fast step / stock step"] = fast / stock
    return figures


def tiny_step() -> Figures:
    """With steps this short, any work of ours on the host shows, as it would beside a GPU."""
    keras.config.set_dtype_policy("float32")
    calls, steps = 400, 32
    x, y = np.random.rand(calls * steps * 8, 6, 6, 3), np.random.randint(3, size=calls * steps * 8)

    def fit(callbacks: list[Any]) -> None:
        convolutions = [keras.layers.Conv2D(32, 3, activation="relu") for _ in range(2)]
        head = [keras.layers.Flatten(), keras.layers.Dense(3, activation="softmax")]
        model = keras.Sequential([keras.Input((6, 6, 3)), *convolutions, *head])
        model.compile("adam", "sparse_categorical_crossentropy", steps_per_execution=steps)
        model.fit(x.astype("float32"), y, batch_size=8, verbose=0, callbacks=callbacks)

    ours = PruneTrainCallback(interval=0.125, grow_batch=False, verbose=False)
    ratios = step_ratios(lambda timer: fit([timer]), lambda timer: fit([ours, timer]))
    return {
        "tiny step / stock Keras's, in the first stage of the descent": median(
            ratios[: calls // 8]
        ),
        "tiny step / stock Keras's, in the whole descent": median(ratios[: calls // 2]),
        "tiny step / stock Keras's, after the descent": median(ratios[calls // 2 :]),
    }


def fixed_costs() -> Figures:
    """What a short `fit` of ResNet20 takes beyond its steps: analysis, traces and the rebuild."""
    steps = 26
    x, y = np.ones((steps * 32, 32, 32, 3), "float32"), np.eye(10)[np.arange(steps * 32) % 10]

    def seconds(*callbacks: Any) -> float:
        _compile(model := build_model("resnet20"), 0.01)
        ends = [time.perf_counter()]
        timer = keras.callbacks.LambdaCallback(
            on_train_batch_end=lambda batch, logs: ends.append(time.perf_counter())
        )
        model.fit(x, y, 32, callbacks=[*callbacks, timer], verbose=0)
        return time.perf_counter() - ends[0] - steps * float(np.median(np.diff(ends)))

    pairs = [
        (seconds(PruneTrainCallback(target_flops=0.35, verbose=False)), seconds()) for _ in range(3)
    ]
    return {
        "fixed costs of a ResNet20 run, s": median(ours for ours, _ in pairs),
        "fixed costs / stock Keras's": median(ours / stock for ours, stock in pairs),
    }


def memory_after_rebuilds() -> Figures:
    """A channel is made dead in each epoch, so that each ends with a rebuild."""
    keras.config.set_dtype_policy("float32")
    blocks = [[keras.layers.Conv2D(64, 3), keras.layers.BatchNormalization()] for _ in range(4)]
    head = [keras.layers.GlobalAveragePooling2D(), keras.layers.Dense(10)]
    model = keras.Sequential([keras.Input((16, 16, 3)), *sum(blocks, []), *head])
    _compile(model, 0.0)
    resident = []

    def kill(epoch: int, logs: Any) -> None:
        resident.append(psutil.Process().memory_info().rss)
        for binding in Prunable(model).with_role("reads", "writes"):
            alive = binding.index != binding.ids[0]
            binding.variable.assign(binding.variable.numpy() * alive)

    callback = PruneTrainCallback(target_flops=None, interval=1, round_to=1, verbose=False)
    x, y = np.ones((64, 16, 16, 3), "float32"), np.eye(10)[np.arange(64) % 10]
    callbacks = [callback, keras.callbacks.LambdaCallback(on_epoch_begin=kill)]
    model.fit(x, y, epochs=31, callbacks=callbacks, validation_data=(x, y), verbose=0)
    if model.layers[0].filters != 64 - 31:
        raise RuntimeError("Some epochs ended without a rebuild.")
    return {"resident memory after 30 rebuilds / after 3": resident[30] / resident[3]}


def run(name: str, precision: str) -> Figures:
    keras.config.set_dtype_policy(precision)
    return globals()[name]()
