import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, analyze, fit
from keras_prunetrain.backends import Stepper
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.redundancy import cutting
from keras_prunetrain.training import engine
from tests.budgets import HELD_OUT, X, Y, trained
from tests.helpers import LOSS, assert_same_weights, batches
from tests.pretrained import remarks


def still():
    """No step changes its kernels."""
    (model := trained()).compile(keras.optimizers.SGD(0.0), LOSS, metrics=["accuracy"])
    return model


def test_the_cut_comes_before_the_first_step_and_keeps_the_answers(monkeypatch):
    model, callback, stepped = still(), PruneTrainCallback(target_flops=0.25), []
    before, use = np.array(model(HELD_OUT[0])), Stepper._use
    monkeypatch.setattr(
        Stepper, "_use", lambda *xs: stepped.append(model.count_params()) or use(*xs)
    )
    model.fit(X, Y, 32, 1, 0, [callback])
    assert set(stepped) == {model.count_params()}
    assert analyze(model).flops <= 0.25 * analyze(trained()).flops
    assert np.square(model(HELD_OUT[0]) - before).mean() < 0.02 * before.var()
    assert "with the weights refitted: a held-out loss" in remarks(callback)


@pytest.mark.parametrize(
    "options, cuts",
    [({"interval": 1}, [0, 1]), ({"dense_epochs": 1}, [1]), ({"prune_epoch": 2}, [2])],
    ids=str,
)
@pytest.mark.slow
def test_it_takes_each_stage_when_that_is_due(options, cuts):
    callback = PruneTrainCallback(target_flops=0.25, threshold=0, **options)
    logs = (model := still()).fit(X, Y, 32, 4, 0, [callback]).history
    assert [rebuild["epoch"] for rebuild in callback.run_log["rebuilds"]] == cuts
    assert logs["flops_ratio"][-1] <= 0.25 and "gradients" not in remarks(callback)
    assert model.evaluate(*HELD_OUT, verbose=0)[1] > 0.9


def test_a_refit_that_raises_the_users_loss_is_dropped(monkeypatch):
    model, callback = still(), PruneTrainCallback(target_flops=0.9)
    kernel = model.get_layer("logits").kernel
    monkeypatch.setattr(cutting, "refitted", lambda *_: [(kernel, -kernel.numpy())])
    model.fit(X, Y, 96, 1, 0, [callback])
    assert "a refit did no better" in remarks(callback)
    assert model.evaluate(*HELD_OUT, verbose=0)[1] > 0.9


def test_a_failed_rebuild_leaves_the_weights_as_they_were(monkeypatch):
    monkeypatch.setattr(engine, "shrink", lambda *_: 1 / 0)
    before = (model := still()).get_layer("last").get_weights()
    with pytest.warns(UserWarning, match="Pruning has stopped.*ZeroDivision"):
        model.fit(X, Y, 96, 1, 0, [PruneTrainCallback()])
    assert_same_weights(model.get_layer("last").get_weights(), before)


def test_where_it_cant_look_the_gradients_choose_and_a_line_says_so(monkeypatch):
    def refuse(*_):
        raise Doubt("of this test")

    monkeypatch.setattr(cutting, "gather_statistics", refuse)
    logs = trained().fit(X, Y, 8, 1, 0, [callback := PruneTrainCallback()]).history
    assert logs["flops_ratio"][-1] <= 0.5
    assert "gradients will choose the channels, which then fade out, as of this" in remarks(
        callback
    )


@pytest.mark.tensorflow
def test_a_layer_that_only_training_calls_is_not_taken_for_worthless():
    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.parts = [layers.Dense(n, "relu") for n in (32, 3, 32, 3)]

        def call(self, x, training=False):
            a, b, c, d = self.parts
            return b(a(x)) + d(c(x)) if training else b(a(x))

    model, x = Net(), X.reshape(len(X), -1)
    model(x[:2], training=True)
    model.compile("sgd", LOSS)
    model.fit(x, Y, 16, 1, 0, [callback := PruneTrainCallback(pretrained=True)])
    assert "some layers run only in training" in remarks(callback)


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.parametrize(
    "options",
    [{}, {"interval": 0.7, "target_flops": 0.2}, {"max_drop": 0.05, "interval": 1}],
    ids=str,
)
def test_a_killed_run_resumes_to_the_same_weights(options, tmp_path):
    def train(folder, *callbacks):
        def data(batch_size, epoch):
            order = np.random.default_rng(epoch).permutation(len(X))
            return batches(X[order], Y[order])(batch_size)

        common = {"epochs": 4, "batch_size": 32, "validation_data": HELD_OUT, "verbose": 0}
        fit(
            model := trained(),
            data,
            checkpoint_dir=folder,
            callbacks=callbacks,
            **common,
            **options,
        )
        return model.get_weights()

    crash = keras.callbacks.LambdaCallback(on_epoch_begin=lambda epoch, _: 1 / (epoch - 1))
    with pytest.raises(ZeroDivisionError):
        train(tmp_path, crash)
    assert_same_weights(train(tmp_path), train(None), atol=1e-6)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_batch_grows_once_a_streams_length_is_known():
    data = batches(X, Y)(32).filter(lambda *_: True)
    callback = PruneTrainCallback(max_batch_size=64, memory_limit=1e9)
    logs = still().fit(data, epochs=2, verbose=0, callbacks=[callback], shuffle=False).history
    assert logs["flops_ratio"][0] <= 0.5 and logs["batch_size"][-1] == 64
