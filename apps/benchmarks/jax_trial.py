"""What is measured on JAX alone. The data stays on the device."""

import itertools
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import keras
import numpy as np

from benchmarks.turns import step_ratios
from keras_prunetrain import PruneTrainCallback, build_model, prune
from keras_prunetrain.training.callback import adapter_of

WEIGHT_DECAY = 5e-4
SHIFT = 4
# Batches are made this many at a time, so that the host spends little on each.
CHUNK = 30


def _model(job: dict[str, Any], shape: Any, classes: int, rate: Any) -> Any:
    """With the paper's optimizer."""
    keras.config.set_dtype_policy(job["precision"])
    keras.utils.set_random_seed(job["seed"])
    model = build_model(job["network"], shape, classes)
    for weight in model.trainable_weights:
        weight.regularizer = keras.regularizers.L2(WEIGHT_DECAY / 2)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True, dtype="float32")
    model.compile(keras.optimizers.SGD(rate, 0.9), loss, metrics=["accuracy"])
    return model


def _normalized(images: Any) -> Any:
    return images.astype("float32") / 64 - 1.9


@jax.jit
def _augmented(padded: Any, labels: Any, chosen: Any, moves: Any) -> list[Any]:
    """A batch for each row of `chosen`. `moves` has each image's two offsets, and its flip."""

    def one(index: Any, move: Any) -> Any:
        size = (1, *(n - 2 * SHIFT for n in padded.shape[1:3]), padded.shape[3])
        image = jax.lax.dynamic_slice(padded, (index, move[0], move[1], 0), size)[0]
        return _normalized(jnp.where(move[2], image[:, ::-1], image))

    return list(zip(jax.vmap(jax.vmap(one))(chosen, moves), labels[chosen], strict=True))


def _batches(x: Any, y: Any, size: int, seed: int) -> Iterator[Any]:
    """Shuffled epochs without end, of whole batches."""
    random, steps = np.random.default_rng(seed), len(x) // size
    padded, labels = jax.device_put((np.pad(x, [(0, 0), *[(SHIFT, SHIFT)] * 2, (0, 0)]), y))
    orders = (random.permutation(len(x))[: steps * size] for _ in itertools.count())
    rows = (row for order in orders for row in order.reshape(steps, size))
    while True:
        chosen = np.array(list(itertools.islice(rows, CHUNK)), "int32")
        moves = random.integers([2 * SHIFT + 1] * 2 + [2], size=(*chosen.shape, 3), dtype="int32")
        yield from _augmented(padded, labels, chosen, moves)


class _EpochTimer(keras.callbacks.Callback):
    """An epoch ends by reading its metrics, so the device has caught up by then."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: list[float] = []

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._started = time.perf_counter()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self.seconds.append(time.perf_counter() - self._started)


class _StepTimer(keras.callbacks.Callback):
    """From an epoch's first step to its last, so that neither end of the epoch counts."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: list[float] = []

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        if batch in (0, self.params["steps"] - 1):
            jax.block_until_ready(jax.live_arrays())
            now = time.perf_counter()
            self.seconds += [(now - self._started) / batch] if batch else []
            self._started: float = now


def _widths(model: Any) -> dict[str, int]:
    return {x.name: x.kernel.shape[-1] for x in model.layers if hasattr(x, "kernel")}


def _rebuilds(callback: PruneTrainCallback) -> list[float]:
    """`run_log` would first measure inference, which takes four more compilations."""
    run = adapter_of(callback).run
    return [rebuild["seconds"] for rebuild in run.recorder.log["rebuilds"]] if run else []


def train(arrays: Path, job: dict[str, Any]) -> dict[str, Any]:
    """Wall time is that of the whole `fit`, with all its compiling."""
    size, count, epochs = (16, 64, 2) if job["short"] else (128, None, job["epochs"])
    with np.load(arrays) as file:
        order = np.random.default_rng(0).permutation(len(file["y_train"]))[:count]
        x, y = file["x_train"][order], file["y_train"][order]
        test = _normalized(file["x_test"][:count]), file["y_test"][:count]
        classes = int(file["y_train"].max()) + 1
    steps = len(x) // size
    warm = epochs * steps // 50
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, epochs * steps - warm, warmup_target=0.1, warmup_steps=warm
    )
    model, batches = _model(job, x.shape[1:], classes, rate), _batches(x, y, size, job["seed"])
    batches = (batch for batch in itertools.chain([next(batches)], batches))
    timer, ours, compiling = _EpochTimer(), PruneTrainCallback(target_flops=job["target"]), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )

    started = time.perf_counter()
    callbacks = [ours, timer] if job["target"] else [timer]
    logs = model.fit(
        batches, epochs=epochs, steps_per_epoch=steps, callbacks=callbacks, shuffle=False, verbose=0
    ).history
    jax.block_until_ready([weight.value for weight in model.weights])
    return {
        "seconds": time.perf_counter() - started,
        "compiling": sum(compiling),
        "epoch_seconds": timer.seconds,
        "rebuilds": _rebuilds(ours),
        "flops_ratio": logs.get("flops_ratio", [1.0])[-1],
        "batch_size": logs.get("batch_size", [size])[-1],
        "widths": _widths(model),
        "accuracy": model.evaluate(*test, batch_size=500, verbose=0)[1],
        "device": jax.devices()[0].device_kind,
    }


def step_times(job: dict[str, Any]) -> dict[str, Any]:
    """The median step of stock `fit`, and that of the callback once it has halved the FLOPs."""
    size, side, steps = (4, 32, 2) if job["short"] else (128, 224, 12)
    random = np.random.default_rng(job["seed"])
    images = random.standard_normal((4, size, side, side, 3), "float32")
    labels = random.integers(1000, size=(4, size), dtype="int32")
    batches = jax.device_put(list(zip(images, labels, strict=True)))
    result: dict[str, Any] = {"device": jax.devices()[0].device_kind}
    ours = PruneTrainCallback(grow_batch=False)
    for arm, callbacks in (("ours", [ours]), ("dense", [])):
        model, timer = _model(job, images.shape[2:], 1000, 0.01), _StepTimer()
        logs = model.fit(
            (batch for batch in itertools.cycle(batches)),
            epochs=6,
            steps_per_epoch=steps,
            callbacks=[*callbacks, timer],
            shuffle=False,
            verbose=0,
        ).history
        result[arm] = statistics.median(timer.seconds[1:])
        result.setdefault("flops_ratio", logs.get("flops_ratio", [1.0])[-1])
        result[f"{arm}_step_seconds"] = timer.seconds
        result.setdefault("widths", _widths(model))
    return {**result, "rebuilds": _rebuilds(ours)}


def step_overhead() -> dict[str, Any]:
    """Once the budget is met: our step, over a stock step of the same small ResNet20."""
    job = {"network": "resnet20", "precision": "float32", "seed": 0}
    model, ours = _model(job, (32, 32, 3), 10, 0.01), PruneTrainCallback(grow_batch=False)
    random = np.random.default_rng(0)
    x, y = (
        random.standard_normal((30 * 128, 32, 32, 3), "float32"),
        random.integers(10, size=30 * 128),
    )
    model.fit(x[:512], y[:512], 128, callbacks=[ours], verbose=0)
    stock = prune(model, threshold=0)
    ratios = step_ratios(
        lambda timer: stock.fit(x, y, 128, callbacks=[timer], verbose=0),
        lambda timer: model.fit(x, y, 128, callbacks=[ours, timer], verbose=0),
    )
    return {"ratio": float(np.median(ratios))}
