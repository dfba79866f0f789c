"""Random sequences of what people do round `fit`.

`PRUNETRAIN_SEQUENCES=start:stop` chooses the seeds.
"""

import os
import random

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, analyze, load_weights
from tests.helpers import LOSS, assert_exports, images, residual

X, Y = images(48)
TARGET = 0.3
SEEDS = range(*map(int, os.environ.get("PRUNETRAIN_SEQUENCES", "0:10").split(":")))
ACTIONS = (
    *(
        "fit",
        "fit",
        "monitored_fit",
        "monitored_fit",
        "plain_fit",
        "interrupt",
        "roll_back",
        "freeze",
    ),
    *("save", "load", "restore", "evaluate", "export"),
)


def build():
    whole = residual()
    base = keras.Model(whole.input, whole.get_layer("pool").output)
    head = keras.Sequential([keras.Input((16,)), layers.Dense(32, "relu"), layers.Dense(3)])
    return keras.Model(base.input, head(base.output)), base, head


class User:
    def __init__(self, seed, folder):
        self.random, self.folder = random.Random(seed), folder
        self.model, self.base, self.head = build()
        self.stem = self.base.get_layer("stem")
        self.dense = analyze(self.model).flops
        interval = self.random.choice([None, 0.5])
        self.callback = PruneTrainCallback(target_flops=TARGET, interval=interval, verbose=False)
        self.points = []
        self.compile()
        self.save()

    def compile(self):
        optimizer = keras.optimizers.Adam(0.01)
        self.model.compile(optimizer, LOSS, steps_per_execution=self.random.choice([1, 4]))

    def outputs(self):
        return np.asarray(self.model(X))

    def fit(self, *others):
        before, callbacks = self.outputs(), [self.callback, *others]
        logs = self.model.fit(X, Y, batch_size=6, epochs=2, verbose=0, callbacks=callbacks).history
        assert not np.allclose(self.outputs(), before)
        assert logs["params"][-1] == self.model.count_params()
        assert logs["flops_ratio"][-1] == pytest.approx(analyze(self.model).flops / self.dense)
        assert logs["flops_ratio"][-1] <= TARGET or not self.base.trainable

    def monitored_fit(self):
        """With some of Keras's usual callbacks, on validation data that gets worse and worse."""
        path, stock = self.folder / "best.weights.h5", keras.callbacks
        stopping = stock.EarlyStopping(patience=self.random.randrange(2), restore_best_weights=True)
        saver = stock.ModelCheckpoint(path, save_best_only=True, save_weights_only=True)
        usual = [stopping, saver, stock.ReduceLROnPlateau(patience=2), stock.TerminateOnNaN()]
        callbacks = [self.callback, *self.random.sample(usual, self.random.randint(2, 4))]
        self.random.shuffle(callbacks)
        arguments = {"batch_size": 6, "epochs": 4, "validation_data": (X, (Y + 1) % 3)}
        self.model.fit(X, Y, callbacks=callbacks, verbose=0, **arguments)
        for model in (
            self.model,
            *([load_weights(build()[0], path)] if saver in callbacks else []),
        ):
            assert analyze(model).flops <= TARGET * self.dense or not self.base.trainable

    def plain_fit(self):
        before = self.outputs()
        assert "flops_ratio" not in self.model.fit(X, Y, verbose=0).history
        assert not np.allclose(self.outputs(), before)

    def at_some_call(self, action):
        calls, chosen = iter(range(100)), self.random.randrange(2)
        return keras.callbacks.LambdaCallback(
            on_train_batch_end=lambda batch, logs: next(calls) == 1 + chosen and action()
        )

    def interrupt(self):
        def stop():
            raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            self.fit(self.at_some_call(stop))

    def roll_back(self):
        self.fit(self.at_some_call(self.random.choice([self.restore, self.load])))

    def save(self):
        path = self.folder / f"{len(self.points)}.weights.h5"
        self.model.save_weights(path)
        self.points.append((self.outputs(), self.model.get_weights(), path))
        self.model.save(self.folder / "model.keras")
        for other in (
            keras.models.load_model(self.folder / "model.keras", compile=False),
            load_weights(build()[0], path),
        ):
            np.testing.assert_allclose(other(X), self.outputs(), atol=1e-5)

    def load(self):
        expected, _, path = self.random.choice(self.points)
        # Keras can't load one optimizer's state into another that trains other layers.
        self.model.load_weights(path, objects_to_skip=[self.model.optimizer])
        np.testing.assert_array_equal(self.outputs(), expected)

    def restore(self):
        expected, weights, _ = self.random.choice(self.points)
        self.model.set_weights(weights)
        np.testing.assert_array_equal(self.outputs(), expected)

    def freeze(self):
        self.base.trainable = not self.base.trainable
        assert self.stem.kernel.trainable == self.base.trainable
        self.compile()

    def evaluate(self):
        loss = self.model.evaluate(X, Y, verbose=0)
        assert loss == pytest.approx(float(LOSS(Y, self.outputs())), rel=1e-3, abs=1e-5)

    def export(self):
        assert_exports(self.model, self.folder / "export", X, self.outputs())

    def check(self):
        model, features = self.model, self.base.predict(X, batch_size=48, verbose=0)
        np.testing.assert_allclose(self.head(features), self.outputs(), atol=1e-4)
        assert self.base.count_params() + self.head.count_params() == model.count_params()
        assert self.stem is model.get_layer("stem")
        assert self.stem.filters == features.shape[-1] == self.head.input_shape[-1]
        assert not model.losses
        if self.callback.coefficient is not None:
            log = self.callback.run_log
            assert [log["dense"], *log["rebuilds"]][-1]["params"] == model.count_params()
            assert log["layers"][0]["after"] == self.stem.filters


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 0)) for seed in SEEDS]
)
def test_the_model_its_handles_and_its_logs_agree_and_it_still_learns(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("keras_prunetrain.training.run.compare_speed", lambda *_: {})
    keras.utils.set_random_seed(seed)
    user = User(seed, tmp_path)
    for action in user.random.choices(ACTIONS, k=8):
        print(action)
        getattr(user, action)()
        user.check()
    if not user.base.trainable:
        user.freeze()
    callbacks = [user.callback]
    logs = user.model.fit(X, Y, batch_size=6, epochs=12, verbose=0, callbacks=callbacks).history
    assert logs["flops_ratio"][-1] <= TARGET and logs["loss"][-1] < 0.4
    user.check()
