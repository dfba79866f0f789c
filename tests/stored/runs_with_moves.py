"""The runs whose checkpoints are in `version3/` and `version4/`. Each had run two epochs."""

import keras
from keras import layers

from keras_prunetrain import fit
from tests.helpers import LOSS, batches, images
from tests.pretrained import as_trained

OPTIONS = {
    "front": {"target_flops": 0.6, "round_to": 2},
    "max_drop": {"max_drop": 0.05, "interval": 1, "round_to": 2},
}
DENSE_COMMAND = "--initial_model=tiny.keras --max_examples=64 --epochs=3 --method=dense"


def network():
    body = [
        layers.Conv2D(4, 1, activation="relu", name="stem"),
        layers.BatchNormalization(momentum=0.999, name="norm"),
        layers.Conv2D(24, 6, activation="relu", name="last"),
    ]
    model = keras.Sequential([keras.Input((6, 6, 3)), *body, layers.Flatten(), layers.Dense(3)])
    as_trained(*body)
    model.compile(keras.optimizers.SGD(0.001), LOSS, metrics=["accuracy"])
    return model


def train(name, folder, *callbacks):
    model, held_out = network(), batches(*images(48, seed=1))
    shared = {"epochs": 4, "batch_size": 16, "validation_data": held_out, "verbose": 0}
    data = batches(*images(96))
    fit(model, data, checkpoint_dir=folder, callbacks=callbacks, **shared, **OPTIONS[name])
    return model


def for_any_size():
    """The weights in `record3/` are of this model, once it had scaled its images by 3/4."""
    stack = [layers.Conv2D(4, 3, activation="relu"), layers.GlobalMaxPooling2D(), layers.Dense(3)]
    return keras.Sequential([keras.Input((None, None, 3)), *stack])
