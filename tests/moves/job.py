"""A pretrained model on each of two workers, with its own share of the data: job.py FOLDER."""

import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback, fit
from keras_prunetrain.backends.tensorflow.distribution import worker_index
from keras_prunetrain.cli.devices import make_strategy
from tests.helpers import batches
from tests.pretrained import classifier, smooth_images

tf.config.set_visible_devices([], "GPU")
strategy = make_strategy(None, worker_timeout=60)
keras.utils.set_random_seed(0)
x, y = smooth_images(96)
with strategy.scope():
    model = classifier(optimizer=keras.optimizers.SGD(1e-4), metrics=["accuracy"])


def data(batch_size, shard):
    return batches(x[shard[0] :: shard[1]], y[shard[0] :: shard[1]])(batch_size)


for options in ({"target_flops": 0.2}, {"max_drop": 0.1}):
    callbacks = [PruneTrainCallback(**options)]
    fit(model, data, batch_size=16, validation_data=batches(x, y), callbacks=callbacks, verbose=0)
np.savez(Path(sys.argv[1]) / f"weights{worker_index(strategy)}.npz", *model.get_weights())
