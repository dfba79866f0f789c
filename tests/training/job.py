"""A seeded run in its own process: job.py FOLDER [KILL], where KILL is `place:count[:SIGNAL]`."""

import json
import os
import signal
import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain import fit, width_spec
from keras_prunetrain.backends.tensorflow.distribution import worker_index
from keras_prunetrain.backends.tensorflow.runner import Runner
from keras_prunetrain.cli.devices import make_strategy
from keras_prunetrain.internals import optimizers
from tests.helpers import batches, images, residual

PLACES = {"step": (Runner, "one"), "rebuild": (optimizers, "retarget"), "write": (os, "fsync")}


def die_at(place, count, cause="SIGKILL"):
    owner, name = PLACES[place]
    original, calls = getattr(owner, name), iter(range(1, 10_000))

    def deadly(*args):
        is_validation = place == "step" and not args[2]
        if not is_validation and next(calls) == int(count):
            os.kill(os.getpid(), signal.Signals[cause])
        return original(*args)

    setattr(owner, name, deadly)


def main(folder, kill=None):
    strategy = make_strategy(None, worker_timeout=60)
    worker = worker_index(strategy)
    x, y = images(100)
    keras.utils.set_random_seed(worker)
    with strategy.scope():
        model = residual(keras.optimizers.SGD(0.02, 0.9))

    def data(batch_size, epoch):
        order = np.random.default_rng(epoch).permutation(len(x))
        return batches(x[order], y[order])(batch_size)

    events = keras.callbacks.LambdaCallback(
        on_train_begin=lambda _: kill and die_at(*kill.split(":")),
        on_epoch_begin=lambda epoch, _: print(f"began {epoch}", flush=True),
    )
    history = fit(
        model,
        data,
        epochs=12,
        batch_size=16,
        validation_data=batches(x, y),
        callbacks=[events],
        checkpoint_dir=Path(folder) / "checkpoints",
        verbose=0,
        interval=1.5,
        target_flops=0.2,
        max_batch_size=32,
        memory_limit=1e9,
    )
    np.savez(Path(folder) / f"weights{worker}.npz", *model.get_weights())
    result = {"widths": width_spec(model), **history.history}
    (Path(folder) / f"result{worker}.json").write_text(json.dumps(result))


if __name__ == "__main__":
    tf.config.set_visible_devices([], "GPU")
    main(*sys.argv[1:])
