import re
from types import SimpleNamespace

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback
from keras_prunetrain.moves.max_drop import MARGIN, MaxDrop
from keras_prunetrain.settings import Settings
from tests.budgets import HELD_OUT, X, Y, network, trained
from tests.helpers import LOSS, assert_same_weights


def train(model, y=Y, epochs=4, callbacks=(), validation_data=HELD_OUT, **options):
    callback = PruneTrainCallback(**{"max_drop": 0.02, "interval": 1, **options})
    return model.fit(X, y, 16, epochs, 0, [callback, *callbacks], validation_data=validation_data)


def accuracy(model):
    return model.evaluate(*HELD_OUT, verbose=0)[1]


def spoil(model):
    model.get_layer("logits").kernel.assign(-model.get_layer("logits").kernel)


@pytest.mark.slow
def test_when_no_cut_holds_the_model_ends_as_it_began():
    """Every channel of this one is needed."""
    model = keras.Sequential([keras.Input((16,)), layers.Dense(16), layers.Dense(16)])
    model.set_weights([np.eye(16), np.zeros(16)] * 2)
    model.compile("sgd", "mse", metrics=["mse"])
    x, before = np.random.default_rng(0).normal(size=(128, 16)), model.get_weights()
    callbacks = [PruneTrainCallback(max_drop=0.02, pretrained=True, interval=1)]
    with pytest.warns(UserWarning, match="no smaller network held max_drop=0.02"):
        history = model.fit(x, x, 16, 2, 0, callbacks, validation_data=(x, x))
    assert_same_weights(model.get_weights(), before)
    assert history.history["val_mse"][-1] == 0


def test_it_starts_from_the_deepest_cut_that_holds_with_no_training():
    model, callback = trained(), PruneTrainCallback(max_drop=0.1)
    model.fit(X, (Y + 1) % 3, 8, 1, 0, [callback], validation_data=HELD_OUT)
    first = callback.run_log["rebuilds"][0]
    assert first["epoch"] == 0 and first["params"] <= 0.35 * network().count_params()
    assert model.count_params() <= first["params"] and accuracy(model) >= accuracy(trained()) - 0.1


@pytest.mark.filterwarnings("error")
def test_it_ends_on_the_smallest_network_that_held():
    model = trained()
    spoiler = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda epoch, _: (
            epoch == 2 and (spoil(model), model.optimizer.learning_rate.assign(0))
        )
    )
    logs = train(model, callbacks=[spoiler], max_drop=0.3).history
    assert logs["params"][0] > logs["params"][1] > logs["params"][2]
    assert model.count_params() == logs["params"][3] == logs["params"][1]
    assert accuracy(model) == logs["val_accuracy"][1] >= accuracy(trained()) - 0.3


def test_weights_that_a_later_callback_sets_are_judged_too():
    model = trained()
    spoiler = keras.callbacks.LambdaCallback(on_train_end=lambda _: spoil(model))
    logs = train(model, epochs=1, callbacks=[spoiler]).history
    assert accuracy(model) == logs["val_accuracy"][-1] > 0.9


def test_the_first_metric_counts_and_may_be_one_that_falls(capsys):
    model = trained()
    error = keras.metrics.SparseCategoricalCrossentropy("surprise", from_logits=True)
    model.compile("adam", LOSS, metrics=[error, "accuracy"])
    before = accuracy(model)
    train(model, y=(Y + 1) % 3, epochs=1)
    assert accuracy(model) <= before + 0.02
    assert "val_surprise of" in (output := capsys.readouterr().out) and "does not hold" in output


@pytest.mark.slow
def test_another_budget_is_reached_on_the_way_or_its_miss_is_named():
    train(model := trained(), target_size=0.1, max_drop=0.3)
    assert model.count_params() <= 0.1 * network().count_params()
    with pytest.warns(UserWarning, match="No network that held max_drop=0.02 met target_size=0.1"):
        train(trained(), y=(Y + 1) % 3, epochs=1, target_size=0.1)


@pytest.mark.slow
def test_a_fitted_head_or_dense_epochs_give_the_figure_to_hold():
    body = keras.Model((old := trained()).inputs[0], old.get_layer("hidden").output)
    model = keras.Model(body.input, layers.Dense(3)(body.output))
    model.compile("adam", LOSS, metrics=["accuracy"])
    for one, options in ((model, {}), (network(), {"dense_epochs": 2})):
        assert train(one, epochs=3, max_drop=0.1, **options).history["flops_ratio"][-1] < 0.8
        assert accuracy(one) > 0.8


@pytest.mark.slow
def test_a_validation_split_and_a_stream_of_unknown_length():
    model = trained()
    model.fit(X, Y, 4, 2, 0, [PruneTrainCallback(max_drop=0.3)], validation_split=0.25)
    assert model.count_params() < 0.6 * network().count_params()
    stream = ((X[i : i + 16], Y[i : i + 16]) for i in range(0, len(X), 16))
    callbacks = [PruneTrainCallback(max_drop=0.3)]
    (model := trained()).fit(stream, callbacks=callbacks, validation_data=HELD_OUT, shuffle=False)
    assert model.count_params() < 0.8 * network().count_params()


@pytest.mark.parametrize(
    "make, metrics, data, reason",
    [
        (trained, ["accuracy"], None, "needs validation data"),
        (trained, ["accuracy"], (x for x in [HELD_OUT]), "a generator ends"),
        (network, ["accuracy"], HELD_OUT, "this one is untrained"),
        (trained, None, HELD_OUT, "this model has none"),
        (trained, [lambda y, p: keras.ops.mean(p, -1)], HELD_OUT, "doesn't say that"),
    ],
)
def test_what_it_cant_judge_is_refused_before_training(make, metrics, data, reason):
    (model := make()).compile("adam", LOSS, metrics=metrics)
    before = model.get_weights()
    with pytest.raises(ValueError, match=reason):
        train(model, validation_data=data)
    assert_same_weights(model.get_weights(), before)


@pytest.mark.slow
def test_training_metrics_go_on_through_a_verdict():
    model = trained()
    model.optimizer.learning_rate.assign(0)
    y = np.where(np.arange(len(Y)) < len(Y) // 2, (Y + 1) % 3, Y)
    callbacks = [PruneTrainCallback(max_drop=0.9, interval=0.5)]
    logs = model.fit(X, y, 16, 1, 0, callbacks, validation_data=HELD_OUT, shuffle=False).history
    assert 0.3 < logs["accuracy"][0] < 0.6


def figure(metrics, outputs=("a",), weighted=None):
    """What `max_drop` would hold for a model that is right about most examples."""
    rng, inputs = np.random.default_rng(0), keras.Input((3,))
    y = np.eye(3, dtype="float32")[rng.integers(3, size=90)]
    x = 3 * y + rng.normal(size=y.shape).astype("float32")
    model = keras.Model(inputs, [layers.Softmax(name=name)(inputs) for name in outputs])
    model.compile("sgd", ["mse"] * len(outputs), metrics=metrics, weighted_metrics=weighted)
    validation = {"x": x, "y": (y,) * len(outputs)}
    spec = SimpleNamespace(validation=validation.copy)
    scene = SimpleNamespace(model=model, spec=spec, settings=Settings(max_drop=0.01), policy=None)
    found = MaxDrop(scene)._first_figure()
    logged = model.evaluate(**validation, verbose=0, return_dict=True)[found.name]
    assert found.value == pytest.approx(np.mean(logged), rel=1e-4)
    return found.name, found.rises


def hamming_loss(y, p):
    return keras.ops.abs(y - keras.ops.round(p))


M = keras.metrics
METRICS = {
    "one for each class": (M.F1Score, True),
    "a curve": (M.AUC, True),
    "a confusion matrix": (lambda: M.OneHotMeanIoU(3), True),
    "no direction": (M.KLDivergence, False),
    "a count": (M.TruePositives, True),
    "a function": (lambda: M.categorical_accuracy, True),
    "named like a loss": (lambda: hamming_loss, False),
}


@pytest.mark.parametrize("make, rises", METRICS.values(), ids=METRICS)
def test_it_knows_which_way_any_metric_is_better(make, rises):
    assert figure([make()])[1] is rises


@pytest.mark.parametrize(
    "metrics, outputs, weighted, first",
    [
        ([["mse", "accuracy"], ["accuracy"]], "ba", None, ("b_mse", False)),
        ({"b": ["accuracy"], "a": ["mae"]}, "ab", None, ("b_accuracy", True)),
        (None, "ab", {"b": "mae", "a": "accuracy"}, ("b_mae", False)),
    ],
)
def test_the_first_metric_is_the_one_that_the_user_gave_first(metrics, outputs, weighted, first):
    assert figure(metrics, outputs, weighted) == first


def test_each_fit_takes_its_own_figure(capsys):
    model, callback = trained(), PruneTrainCallback(max_drop=0.3)
    for metric in ("accuracy", "sparse_categorical_crossentropy"):
        model.compile(keras.optimizers.SGD(0.0), LOSS, metrics=[metric])
        before = model.evaluate(*HELD_OUT, verbose=0)[1]
        model.fit(X, Y, 96, 1, 0, [callback], validation_data=HELD_OUT)
        assert re.search(f"val_{metric} of {before:.4f} at .* figure", capsys.readouterr().out)


def test_a_drop_that_chance_could_hide_does_not_hold():
    """Of 2,000 answers 110 go wrong and 100 come right: half a point, give or take 0.7."""
    model = keras.Sequential([keras.Input((2,)), layers.Dense(1, use_bias=False)])
    model.compile("sgd", "mse", metrics=["binary_accuracy"])
    x = np.repeat([[1, 1], [1, 0], [0, 1]], [1790, 110, 100], 0).astype("float32")
    validation, said = {"x": x, "y": np.ones(2000)}, []
    recorder = SimpleNamespace(log={}, say=said.append)
    parts = {"spec": SimpleNamespace(validation=validation.copy), "recorder": recorder}
    for drop, holds in ((0.01, False), (0.025, True)):
        move = MaxDrop(
            SimpleNamespace(model=model, settings=Settings(max_drop=drop), policy=None, **parts)
        )
        model.set_weights([np.array([[1.0], [0.0]])])
        assert move._holds()
        model.set_weights([np.array([[0.0], [1.0]])])
        assert move._holds() == holds
    margin = float(re.search(r"with (\S+) left for chance", said[-1])[1])
    assert margin == pytest.approx(MARGIN * 210**0.5 / 2000, rel=0.35)
