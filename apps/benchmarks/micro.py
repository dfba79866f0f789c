"""Ratios that need no training run. Each pair is timed in turns, so that noise hits both alike."""

import gc
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import keras
import numpy as np
import psutil
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback, build_model, prune
from keras_prunetrain.cli.recipe import compile_sgd
from keras_prunetrain.data import load_data
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.internals.trainer import build_training_state
from keras_prunetrain.models.blocks import classifier
from keras_prunetrain.models.resnet import cifar_resnet
from keras_prunetrain.sparsity.penalty import Penalty
from keras_prunetrain.sparsity.plan import Prunable
from keras_prunetrain.sparsity.scoring import Scorer
from keras_prunetrain.training.step import Knobs, TrainStep

Figures = dict[str, float]


def _seconds(functions: list[Callable[[], Any]], turns: int) -> list[float]:
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(turns):
        for function, own in zip(functions, times, strict=True):
            started = time.perf_counter()
            function()
            own.append(time.perf_counter() - started)
    return [median(own) for own in times]


def _step(model: Any, pruning: bool = False, fast: bool = True) -> Callable[[], Any]:
    batch = [(tf.random.normal((128, 32, 32, 3)), tf.one_hot(tf.zeros(128, "int32"), 10))]
    if not model.compiled:
        compile_sgd(model, 1e-3)
        build_training_state(model, batch[0])
    graph = Prunable(model)
    penalty, scorer = (Penalty(graph), Scorer(graph)) if pruning else (None, None)
    step = partial(
        TrainStep(model, penalty, scorer, model.layers if fast else []),
        batch,
        Knobs(1e-4, 1, pruning, False),
    )
    step()
    return step


def step_overhead(dataset: str) -> Figures:
    figures = {}
    for name in ("vgg11", "resnet32"):
        model = build_model(name)
        steps = [_step(model), _step(model, pruning=True), _step(model, fast=False)]
        fast, pruning, stock = _seconds(steps, 15)
        figures[f"{name}: step with penalty and scoring / without"] = pruning / fast
        figures[f"{name}: fast step / stock step"] = fast / stock
    return figures


def input_pipeline(dataset: str) -> Figures:
    batches = load_data(dataset).train(128, augment="crop_flip").take(50)
    step, fifty = _seconds([_step(build_model("resnet20")), lambda: [0 for _ in batches]], 5)
    return {"ResNet20 step / time to deliver its batch": step / (fifty / 50)}


def memory_ratio(name: str) -> float:
    """The estimate of a step's memory over the peak that TensorFlow's allocator reports."""
    gc.collect()
    before = tf.config.experimental.get_memory_info("CPU:0")["current"]
    model = build_model(name)
    step = _step(model)
    tf.config.experimental.reset_memory_stats("CPU:0")
    step()
    peak = tf.config.experimental.get_memory_info("CPU:0")["peak"] - before
    return Cost.of(Prunable(model)).memory(128, slots=1) / peak


def memory_estimate(dataset: str) -> Figures:
    return {
        f"{name}: estimated / measured memory": memory_ratio(name) for name in ("vgg11", "resnet32")
    }


def _with_dead_channels(model: Any) -> Any:
    for binding in Prunable(model).with_role("reads", "writes"):
        binding.variable.assign(binding.variable.numpy() * (binding.index % 4 > 0))
    return model


def surgery_speed(dataset: str) -> Figures:
    def clone(model: Any) -> None:
        keras.models.clone_model(model).set_weights(model.get_weights())

    keras.config.set_dtype_policy("float32")
    figures = {}
    for name in ("ResNet50", "DenseNet201"):
        model = _with_dead_channels(getattr(keras.applications, name)(weights=None))
        ours, cloning = _seconds([partial(prune, model), partial(clone, model)], 2)
        figures[f"{name}: prune / clone_model and copy"] = ours / cloning
    models = []
    for blocks in (9, 90):
        images = keras.Input((32, 32, 3))
        models.append(keras.Model(images, classifier(cifar_resnet(images, blocks), 10)))
    shallow, deep = _seconds([partial(prune, _with_dead_channels(m)) for m in models], 2)
    return {**figures, "prune at ten times ResNet56's depth / at its depth": deep / shallow}


def memory_after_rebuilds(dataset: str) -> Figures:
    """A channel is made dead in each epoch, so that each ends with a rebuild."""
    keras.config.set_dtype_policy("float32")
    blocks = [[keras.layers.Conv2D(64, 3), keras.layers.BatchNormalization()] for _ in range(4)]
    head = [keras.layers.GlobalAveragePooling2D(), keras.layers.Dense(10)]
    model = keras.Sequential([keras.Input((16, 16, 3)), *sum(blocks, []), *head])
    compile_sgd(model, 0.0)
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


def run(name: str, dataset: str, precision: str) -> Figures:
    keras.config.set_dtype_policy(precision)
    return globals()[name](dataset)
