"""On awkward data, the defaults end no worse than a run that makes no move.

`PRUNETRAIN_TASKS=0:100 pytest -m "" tests/moves/test_awkward_data.py` draws more tasks.
"""

import os
from dataclasses import dataclass

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback
from tests.helpers import LOSS
from tests.pretrained import blobs, perceptron, remarks

SEEDS = range(*map(int, os.environ.get("PRUNETRAIN_TASKS", "0:6").split(":")))
CLASSES, COUNT, BATCH, EPOCHS = 10, 3072, 64, 3
# How much worse a run with the moves may end, in shares of a blind answer's error.
NOISE = 0.06


@dataclass
class Task:
    outputs: tuple
    order: str
    has_tail: bool
    is_weighted: bool
    has_norms: bool
    scale: float
    optimizer: str

    @classmethod
    def draw(cls, seed):
        """Any six seeds in a row have every kind of output and of order."""
        rng = np.random.default_rng(seed)
        outputs = (("class",), ("value",), ("class", "value"))[seed % 3]
        order = ("shuffled", "sorted", "stream")[(seed + seed // 3) % 3]
        flags = (rng.random(3) < (0.6, 0.6, 0.3)).tolist()
        return cls(outputs, order, *flags, rng.choice([1, 100]), rng.choice(["adam", "sgd"]))

    def data(self, count, seed):
        shares = (0.55 if self.has_tail else 1.0) ** np.arange(CLASSES)
        labels = np.random.default_rng(seed).choice(CLASSES, count, p=shares / shares.sum())
        x = blobs(labels, seed, noise=1.0)
        values = self.scale * (2 + x @ np.random.default_rng(7).normal(size=(16, 1)) / 4)
        weights = (shares.mean() / shares)[labels] if self.is_weighted else np.ones(count)
        targets = {"class": labels, "value": values.astype("float32")}
        # Values that were sorted exactly could not be learnt at all.
        roughly = values.ravel() + 3 * self.scale * np.random.default_rng(seed).normal(size=count)
        order = np.argsort(labels if "class" in self.outputs else roughly, kind="stable")
        order = np.arange(count) if self.order == "shuffled" else order
        y = tuple(targets[name][order] for name in self.outputs)
        return x[order], y, weights[order].astype("float32")

    def error(self, seed, **options):
        """For each output, as a share of a blind answer's; and what the callback said."""
        keras.utils.set_random_seed(seed)
        heads = {"class": layers.Dense(CLASSES), "value": layers.Dense(1)}
        model = perceptron(*(heads[name] for name in self.outputs), norms=self.has_norms)
        scale = self.scale if "value" in self.outputs else 1
        sgd = keras.optimizers.SGD(1e-3 / scale if "value" in self.outputs else 1e-2, 0.9)
        adam = keras.optimizers.Adam(5e-4 * scale**0.5)
        losses = [LOSS if name == "class" else "mse" for name in self.outputs]
        model.compile(sgd if self.optimizer == "sgd" else adam, losses)
        x, y, weights = self.data(COUNT, seed)
        y, callback = y if len(y) > 1 else y[0], PruneTrainCallback(verbose=False, **options)
        arguments = {"epochs": EPOCHS, "verbose": 0, "callbacks": [callback]}
        if self.order == "stream":
            # A third of the data makes an epoch, so the first one shows only a part.
            starts = np.tile(np.arange(0, COUNT, BATCH), 2 * EPOCHS)
            stream = (
                keras.tree.map_structure(lambda a, i=i: a[i : i + BATCH], (x, y, weights))
                for i in starts
            )
            arguments.update(epochs=3 * EPOCHS, steps_per_epoch=COUNT // BATCH // 3)
            model.fit(stream, shuffle=False, **arguments)
        else:
            shuffle = self.order == "shuffled"
            model.fit(x, y, BATCH, sample_weight=weights, shuffle=shuffle, **arguments)

        x, y, weights = self.data(4000, seed + 1000)
        errors = []
        for name, truth, answer in zip(self.outputs, y, keras.tree.flatten(model(x)), strict=True):
            if name == "class":
                errors.append(np.average(np.argmax(answer, 1) != truth, weights=weights))
            else:
                squares = np.square(np.asarray(answer) - truth).ravel()
                errors.append(np.sqrt(np.average(squares, weights=weights)) / truth.std())
        # Past a blind answer's error, a run has failed, by however much.
        return np.fmin(errors, 1), remarks(callback)


@pytest.mark.filterwarnings("ignore:Pruning has stopped")
@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n >= 2)) for n in SEEDS]
)
def test_the_defaults_do_no_harm(seed):
    task = Task.draw(seed)
    (ours, said), (plain, _) = task.error(seed), task.error(seed, pretrained=False)
    assert "head" in said
    assert (ours <= plain + NOISE).all(), (task, said)
