"""The paper's method alone, with no budget, on a long run of a small network."""

from typing import Any

import keras
import numpy as np
from keras import layers

from keras_prunetrain import PruneTrainCallback
from keras_prunetrain.cli.recipe import compile_sgd, step_schedule
from keras_prunetrain.models.blocks import classifier, conv_norm_relu

EPOCHS = 12
BATCH_SIZE = 32


def run(path: str) -> dict[str, float]:
    with np.load(path) as file:
        x, y, test_x, test_y = (file[key] for key in file.files)
    one_hot = np.eye(y.max() + 1, dtype="float32")
    keras.utils.set_random_seed(0)
    images = keras.Input(x.shape[1:])
    features = layers.AveragePooling2D(2)(layers.Rescaling(1 / 255)(images))
    for index, (width, stride) in enumerate([(16, 1), (32, 2), (64, 2), (64, 1)]):
        features = conv_norm_relu(features, f"conv{index}", width, stride=stride)
    model = keras.Model(images, classifier(features, len(one_hot)))
    compile_sgd(model, step_schedule(0.1, EPOCHS * -(-len(x) // BATCH_SIZE)))

    channels: list[int] = []

    def count(*_: Any) -> None:
        channels.append(sum(getattr(layer, "filters", 0) for layer in model.layers))

    callbacks = [
        PruneTrainCallback(target_flops=None, round_to=1, interval=1, grow_batch=False),
        keras.callbacks.LambdaCallback(on_train_begin=count, on_epoch_end=count),
    ]
    history = model.fit(x, one_hot[y], BATCH_SIZE, EPOCHS, verbose=0, callbacks=callbacks).history
    return {
        "steps": int(model.optimizer.iterations),
        "channels at the start": channels[0],
        "channels at the first decay": channels[EPOCHS // 2],
        "channels at the end": channels[-1],
        "FLOPs left at the first decay": history["flops_ratio"][EPOCHS // 2 - 1],
        "FLOPs left at the end": history["flops_ratio"][-1],
        "accuracy": model.evaluate(test_x, one_hot[test_y], 500, verbose=0)[1],
    }
