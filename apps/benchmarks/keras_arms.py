"""The arms that run on Keras."""

import gc
import math
import tempfile
import time
from functools import partial, reduce
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from benchmarks import networks
from benchmarks.job import Job, peak_memory
from keras_prunetrain import PruneTrainCallback, analyze
from keras_prunetrain.cli.outputs import write_saved_model
from keras_prunetrain.data import ImageData, load_data
from keras_prunetrain.reporting.inference import images_per_second
from keras_prunetrain.surgery.folding import portable_copy


def run(job: Job) -> dict[str, Any]:
    data = load_data(job.data, validation_fraction=job.validation_fraction)
    keras.config.set_dtype_policy(job.precision)
    keras.utils.set_random_seed(job.seed)
    model = networks.build(job.network, data)
    dense_flops = analyze(model).flops
    if job.arm.startswith("narrow"):
        model = networks.uniformly_narrow(model, job.target_flops)
        gc.collect()

    per_epoch = math.ceil(data.train_size / job.batch_size)
    steps = round(job.epochs * per_epoch)
    networks.compile_for(job.network, model, job.learning_rate, steps)
    epochs = [
        data.train(job.batch_size, epoch=epoch, seed=job.seed, augment=job.augment)
        for epoch in range(math.ceil(job.epochs))
    ]
    # One stream, cut into epochs by `fit`, so that every arm sees the same batches.
    stream = reduce(tf.data.Dataset.concatenate, epochs).take(steps)
    count = int(job.epochs) if job.epochs == int(job.epochs) else 1
    callback = _callback(job)
    started = time.perf_counter()
    history = model.fit(
        stream,
        epochs=count,
        steps_per_epoch=steps // count,
        callbacks=[callback] if callback else [],
        shuffle=False,
        verbose=0,
    )
    result = {"seconds": time.perf_counter() - started, "peak_memory": peak_memory()}
    result["accuracy"] = model.evaluate(data.test(250), verbose=0, return_dict=True)["accuracy"]
    result["flops_ratio"] = analyze(model).flops / dense_flops
    result["batch_size"] = history.history.get("batch_size", [job.batch_size])[-1]
    if callback is not None:
        result["rebuild_seconds"] = sum(r["seconds"] for r in callback.run_log["rebuilds"])
    if job.arm in ("ours", "narrow"):
        result.update(_export_speeds(job, model, data))
    return result


def _callback(job: Job) -> Any:
    if job.arm == "stock":
        return None
    if job.arm == "callback":
        return PruneTrainCallback()
    if job.arm.startswith("batch_"):
        cap = int(job.arm.removeprefix("batch_"))
        return PruneTrainCallback(
            target_flops=job.target_flops, max_batch_size=cap, memory_limit=1e10
        )
    if job.arm == "ours":
        return PruneTrainCallback(target_flops=job.target_flops, grow_batch=False)
    return PruneTrainCallback(penalty_ratio=0, target_flops=None)


def _export_speeds(job: Job, model: Any, data: ImageData) -> dict[str, float]:
    """Images a second at batch 100, of this model's export and of the dense network's, in turns."""
    keras.config.set_dtype_policy("float32")
    dense = networks.build(job.network, data)
    images = next(iter(data.test(100)))[0]
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name) / part for part in ("own", "dense", "unfolded")]
        write_saved_model(portable_copy(model), paths[0], data.input_shape, data.class_names)
        write_saved_model(dense, paths[1], data.input_shape, data.class_names)
        dense.export(paths[2], verbose=False)
        loaded = [tf.saved_model.load(path) for path in paths]
        speeds = images_per_second([partial(x.serve, images) for x in loaded], len(images), 3.0)
    return dict(zip(("inference", "dense_inference", "unfolded_inference"), speeds, strict=True))
