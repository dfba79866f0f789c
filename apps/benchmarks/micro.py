"""Ratios that need no training run. Each pair is timed in turns, so that noise hits both alike."""

import gc
import json
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import keras
import numpy as np
import psutil
import tensorflow as tf

from benchmarks.tracks.own_code import ViT
from keras_prunetrain import PruneTrainCallback, analyze, build_model, prune, width_spec
from keras_prunetrain.batches.parts import Part
from keras_prunetrain.cli.recipe import compile_sgd
from keras_prunetrain.data import load_data
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.internals.trainer import build_training_state
from keras_prunetrain.models.blocks import classifier
from keras_prunetrain.models.resnet import cifar_resnet
from keras_prunetrain.sparsity.penalty import Penalty
from keras_prunetrain.sparsity.plan import Prunable
from keras_prunetrain.sparsity.scoring import Scorer
from keras_prunetrain.sparsity.switches import Switches
from keras_prunetrain.step import batch_norm_kernels
from keras_prunetrain.step.runner import Runner
from keras_prunetrain.step.train_step import Knobs, Tally, TrainStep
from keras_prunetrain.surgery.fading import Fader

Figures = dict[str, float]
PAPER_WIDTHS = Path(__file__).parents[1] / "paper" / "cifar10_resnet32.widths.json"


def _seconds(functions: list[Callable[[], Any]], turns: int) -> list[float]:
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(turns):
        for function, own in zip(functions, times, strict=True):
            started = time.perf_counter()
            function()
            own.append(time.perf_counter() - started)
    return [median(own) for own in times]


def _step(
    model: Any, penalized: bool = False, scored: bool = False, fast: bool = True
) -> Callable[[], Any]:
    batch = [Part((tf.random.normal((128, 32, 32, 3)), tf.one_hot(tf.zeros(128, "int32"), 10)))]
    if not model.compiled:
        compile_sgd(model, 1e-3)
        build_training_state(model, batch[0].data)
    graph = Prunable(model)
    switches, layers = Switches(graph), model.layers if fast else []
    penalty = Penalty(graph) if penalized else None
    scorer, fader = (Scorer(switches), Fader(switches)) if scored else (None, None)
    runner = Runner(model, TrainStep(model, penalty, scorer, fader, [], layers, None).__call__)
    zero = tf.zeros((), "float64")
    inputs = Knobs(1e-4, scores=scored).on_device(), fader.masks if fader else zero
    step = partial(
        runner.one, batch, True, inputs, Tally(zero, zero, scorer.totals if scorer else zero)
    )
    step()
    return step


def step_overhead(dataset: str) -> Figures:
    figures = {}
    for name in ("vgg11", "resnet32"):
        model = build_model(name)
        steps = [_step(model), _step(model, penalized=True, scored=True), _step(model, fast=False)]
        fast, pruning, stock = _seconds(steps, 15)
        figures[f"{name}: step with penalty and scoring / without"] = pruning / fast
        figures[f"{name}: fast step / stock step"] = fast / stock
    return figures


def ragged_step(dataset: str) -> Figures:
    """ResNet20 with three channels less in each layer, as the paper's rule may leave it."""
    dense = build_model("resnet20")
    spec = width_spec(dense)
    widths = {name: n if name == "logits" else n - 3 for name, n in spec["widths"].items()}
    ragged = build_model("resnet20", widths={**spec, "widths": widths})
    with mock.patch.object(batch_norm_kernels, "ROUND_WIDTHS", {}):
        plain = _step(ragged)
    full, ours, fused = _seconds([_step(dense), _step(ragged), plain], 15)
    return {
        "ragged ResNet20 step / dense step": ours / full,
        "the same with the fused batch norm alone": fused / full,
    }


def paper_step(dataset: str) -> Figures:
    """ResNet32 as the paper's recipe leaves it. Only its step has the penalty, as in training."""
    pruned = build_model("resnet32", widths=json.loads(PAPER_WIDTHS.read_text()))
    steps = [_step(build_model("resnet32")), _step(pruned, penalized=True)]
    dense, ours = _seconds(steps, 31)
    return {"step of the paper's pruned ResNet32 / dense step": ours / dense}


class _CallTimer(keras.callbacks.Callback):
    """Times each call of the train function, and then lets the other `fit` have its turn."""

    def __init__(self, turn: threading.Semaphore, other: threading.Semaphore) -> None:
        super().__init__()
        self.seconds: list[float] = []
        self._turn, self._other = turn, other

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        if not self._turn.acquire(timeout=300):
            raise RuntimeError("The other `fit` has failed.")
        self._started = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.seconds.append(time.perf_counter() - self._started)
        self._other.release()


def tiny_step(dataset: str) -> Figures:
    """With steps this short, any work of ours on the host shows, as it would beside a GPU."""
    keras.config.set_dtype_policy("float32")
    calls, steps = 400, 32
    x, y = np.random.rand(calls * steps * 8, 6, 6, 3), np.random.randint(3, size=calls * steps * 8)
    turns = threading.Semaphore(1), threading.Semaphore(0)
    timers = _CallTimer(*turns), _CallTimer(*turns[::-1])

    def fit(callbacks: list[Any]) -> None:
        convolutions = [keras.layers.Conv2D(32, 3, activation="relu") for _ in range(2)]
        head = [keras.layers.Flatten(), keras.layers.Dense(3, activation="softmax")]
        model = keras.Sequential([keras.Input((6, 6, 3)), *convolutions, *head])
        model.compile("adam", "sparse_categorical_crossentropy", steps_per_execution=steps)
        model.fit(x.astype("float32"), y, batch_size=8, verbose=0, callbacks=callbacks)

    ours = PruneTrainCallback(interval=0.125, grow_batch=False, verbose=False)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit, [[timers[0]], [ours, timers[1]]]))
    ratios = np.divide(timers[1].seconds, timers[0].seconds)
    return {
        "tiny step / stock Keras's, in the first stage of the descent": median(
            ratios[: calls // 8]
        ),
        "tiny step / stock Keras's, in the whole descent": median(ratios[: calls // 2]),
        "tiny step / stock Keras's, after the descent": median(ratios[calls // 2 :]),
    }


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


def analysis_time(dataset: str) -> Figures:
    """The seconds of `analyze`. The ViTs are subclassed, so their code is traced and probed."""

    def vit(depth: int) -> Any:
        model = ViT(10, depth=depth)
        model(np.zeros((1, 32, 32, 3), "float32"))
        return model

    models = {"ResNet50": keras.applications.ResNet50(weights=None)}
    models |= {f"a ViT of {depth} blocks": vit(depth) for depth in (12, 48)}
    seconds = {}
    for name, model in models.items():
        started = time.perf_counter()
        analyze(model, data=np.zeros((1, 32, 32, 3), "float32") if type(model) is ViT else None)
        seconds[f"Seconds to analyze {name}"] = time.perf_counter() - started
    return seconds


def run(name: str, dataset: str, precision: str) -> Figures:
    keras.config.set_dtype_policy(precision)
    return globals()[name](dataset)
