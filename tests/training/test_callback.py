import itertools
import re

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, analyze
from keras_prunetrain.backends import Stepper
from tests.helpers import (
    LOSS,
    ON_TENSORFLOW,
    assert_exports,
    assert_same_weights,
    batches,
    chain,
    images,
    kill,
    residual,
    zero,
)

X, Y = images(128)


def train(model, *data, epochs=1, callback=None, **arguments):
    callbacks = [callback or PruneTrainCallback()]
    return model.fit(
        *(data or (X, Y)), epochs=epochs, callbacks=callbacks, verbose=0, **arguments
    ).history


@pytest.mark.parametrize("make", [chain, residual])
def test_the_users_model_becomes_the_pruned_network(make, tmp_path, capsys):
    optimizer = keras.optimizers.Adam(0.01)
    model = make(optimizer)
    dense = analyze(model).flops
    logs = train(model, epochs=8, validation_split=0.25)
    assert {len(values) for values in logs.values()} == {8}
    assert logs["flops_ratio"][2] == logs["flops_ratio"][-1] == analyze(model).flops / dense <= 0.5
    assert logs["params"][-1] == model.count_params() and logs["batch_size"] == [32] * 8
    assert model.optimizer is optimizer and int(optimizer.iterations) == 24
    assert "of the FLOPs" in capsys.readouterr().out

    assert not model.losses and logs["accuracy"][-1] > 0.9
    assert model.evaluate(X[96:], Y[96:], verbose=0)[0] == pytest.approx(
        logs["val_loss"][-1], rel=1e-4
    )
    expected = model.predict(X, verbose=0)
    model.save(tmp_path / "model.keras")
    np.testing.assert_allclose(
        keras.models.load_model(tmp_path / "model.keras")(X), expected, atol=1e-4
    )
    assert_exports(model, tmp_path / "export", X, expected)
    assert "flops_ratio" not in model.fit(X, Y, verbose=0).history
    assert train(model, callback=PruneTrainCallback(target_flops=0.9))["flops_ratio"][0] <= 0.9


def stream(size):
    """Of unknown length."""
    if ON_TENSORFLOW:
        return batches(X, Y)(size).filter(lambda *_: True)
    return ((X[i : i + size], Y[i : i + size]) for i in range(0, len(X), size))


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return 8

    def __getitem__(self, index):
        return X[16 * index :][:16], Y[16 * index :][:16]


@pytest.mark.parametrize(
    "data, arguments",
    [
        (lambda: (X[:8], Y[:8]), {}),
        (lambda: (X, Y), {"sample_weight": np.linspace(0, 1, 128)}),
        (
            lambda: (X, Y),
            {"class_weight": {0: 1.0, 1: 2.0, 2: 0.5}, "epochs": 4, "initial_epoch": 2},
        ),
        (lambda: ((Batches()[i % 8] for i in itertools.count()),), {"steps_per_epoch": 5}),
        (lambda: (stream(16),), {}),
        pytest.param(lambda: (stream(16),), {"epochs": 3}, marks=pytest.mark.tensorflow),
        (lambda: (Batches(),), {}),
        (lambda: ((Batches()[i] for i in range(8)),), {}),
    ],
    ids=[
        "one step",
        "sample weights",
        "class weights",
        "endless",
        "unknown length",
        "unknown length, 3 epochs",
        "PyDataset",
        "generator",
    ],
)
def test_every_kind_of_input_shrinks(data, arguments):
    logs = train(chain(), *data(), validation_data=(X, Y), **arguments)
    assert logs["flops_ratio"][-1] <= 0.5 and np.isfinite(logs["val_loss"]).all()


def test_a_short_stream_trains_as_if_its_length_were_known():
    def weights(*data, **arguments):
        keras.utils.set_random_seed(0)
        train(model := chain(), *data, shuffle=False, **arguments)
        return model.get_weights()

    assert_same_weights(weights(stream(8)), weights(X, Y, batch_size=8))


def test_a_stream_that_ends_before_the_fade_is_not_cut(monkeypatch):
    monkeypatch.setattr("keras_prunetrain.backends.lookahead.LOOKAHEAD_BYTES", 0)
    with pytest.warns(UserWarning, match="budget not yet reached"):
        assert train(chain(), stream(32))["flops_ratio"] == [1]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_batch_size": 40, "memory_limit": 1e9}])
def test_steps_per_execution_changes_nothing(options):
    models, logs = [], []
    for steps in (1, 3):
        keras.utils.set_random_seed(0)
        schedule = keras.optimizers.schedules.PolynomialDecay(0.05, 100)
        models.append(chain(keras.optimizers.SGD(schedule), steps_per_execution=steps))
        data, callback = (X[:123], Y[:123]), PruneTrainCallback(interval=0.4, **options)
        arguments = {"epochs": 3, "batch_size": 8, "shuffle": False, "validation_data": data}
        logs.append(train(models[-1], *data, callback=callback, **arguments))
    assert_same_weights(*(model.get_weights() for model in models), atol=1e-6)
    assert logs[0]["batch_size"][-1] == options.get("max_batch_size", 8)
    assert logs[0] == {key: pytest.approx(values, rel=1e-4) for key, values in logs[1].items()}
    assert int(models[1].optimizer.iterations) == 48


def test_eager_mode():
    assert train(chain(norm=True, run_eagerly=True))["flops_ratio"][0] <= 0.5


def test_a_sequential_model_without_an_input():
    model = keras.Sequential([layers.Conv2D(32, 3), layers.Flatten(), layers.Dense(3)])
    model.compile("sgd", LOSS)
    assert train(model)["flops_ratio"] == [0.5]


def test_dicts_of_inputs_and_outputs():
    inputs = {name: keras.Input((6, 6, 3), name=name) for name in ("left", "right")}
    shared = layers.Conv2D(32, 3)
    x = layers.GlobalMaxPooling2D()(layers.Concatenate()([shared(v) for v in inputs.values()]))
    model = keras.Model(inputs, {name: layers.Dense(3, name=name)(x) for name in "pq"})
    model.compile("adam", {"p": LOSS, "q": LOSS}, metrics={"p": "accuracy"})
    callback = PruneTrainCallback(max_batch_size=64, memory_limit=1e9)
    logs = train(model, {"left": X, "right": X}, {"p": Y, "q": Y}, epochs=3, callback=callback)
    assert logs["flops_ratio"][-1] <= 0.5 and logs["batch_size"][-1] == 64 and "q_loss" in logs


def test_a_frozen_backbone_stays_and_the_reachable_figure_is_given():
    backbone = keras.Sequential(
        [keras.Input((6, 6, 3)), layers.Conv2D(32, 3), layers.GlobalMaxPooling2D()]
    )
    backbone.trainable = False
    before = backbone.get_weights()
    model = keras.Sequential([keras.Input((6, 6, 3)), backbone, layers.Dense(512), layers.Dense(3)])
    model.compile("adam", LOSS)
    floor = (16 * 27 * 32 + 35 * 8) / (16 * 27 * 32 + 35 * 512)
    with pytest.warns(
        UserWarning, match=f"can't be reached: the least for this model is {floor:.3f}"
    ):
        train(model, callback=PruneTrainCallback(target_flops=0.4))
    assert 128 < model.layers[1].units < 256 and len(model.trainable_weights) == 4
    assert_same_weights(model.layers[0].get_weights(), before)
    backbone.trainable = True
    assert len(model.trainable_weights) == 6


@pytest.mark.tensorflow
def test_a_model_that_cant_be_traced_is_refused_before_the_first_step():
    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.inner = chain()

        def call(self, x):
            return self.inner(x.numpy())

    model = Net()
    model.compile("sgd", LOSS, run_eagerly=True)
    with pytest.raises(ValueError, match="must run in a `tf.function`"):
        train(model)
    assert int(model.optimizer.iterations) == 0


def test_a_failed_rebuild_leaves_the_model_as_it_was(monkeypatch):
    def run(fail):
        keras.utils.set_random_seed(0)
        model = chain("adam")
        reader = model.get_layer("b")
        # Channels that stay dead: nothing flows in or out of them.
        kill(model, range(16))
        with monkeypatch.context() as patch:
            patch.setattr(Stepper, "trace", lambda *_: 1 / 0)
            callback = PruneTrainCallback(1e-12, None, interval=1)
            if fail:
                with pytest.warns(UserWarning, match="ZeroDivisionError.*model is unchanged"):
                    train(model, epochs=3, callback=callback, shuffle=False)
            else:
                model.fit(X, Y, epochs=3, shuffle=False, verbose=0)
        assert model.get_layer("b") is reader
        return [v.numpy() for v in model.weights + model.optimizer.variables]

    assert_same_weights(run(True), run(False), atol=1e-5)


def test_the_log_has_the_layers_precision_not_the_containers_or_the_heads():
    body = [keras.layers.Conv2D(16, 3, dtype="mixed_bfloat16") for _ in range(2)]
    head = [keras.layers.Flatten(), keras.layers.Dense(3)]
    model = keras.Sequential([keras.Input(X.shape[1:]), *body, *head])
    model.compile("sgd", LOSS)
    callback = PruneTrainCallback(penalty_ratio=0.0, target_flops=None, verbose=False)
    model.fit(X, Y, callbacks=[callback], verbose=0)
    assert callback.run_log["epochs"][0]["precision"] == "mixed_bfloat16"


def test_nan_weights_stop_the_pruning():
    model = chain()
    with pytest.warns(UserWarning, match="NaN"):
        logs = train(model, X * np.nan, Y, epochs=2)
    assert logs["flops_ratio"] == [1, 1]


def test_an_interrupted_fit_leaves_no_penalty():
    def interrupt(batch, logs):
        if batch == 3:
            raise KeyboardInterrupt

    model = chain(keras.optimizers.SGD(0.0))
    callbacks = [PruneTrainCallback(), keras.callbacks.LambdaCallback(on_train_batch_end=interrupt)]
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y, callbacks=callbacks, verbose=0)
    loss = model.fit(X, Y, verbose=0).history["loss"][0]
    assert loss == pytest.approx(float(LOSS(Y, model(X))), rel=1e-4)


def test_phases_without_the_penalty_and_a_single_rebuild():
    callback = PruneTrainCallback(dense_epochs=1, prune_epoch=3, finetune_epochs=1)
    logs = train(chain(), epochs=5, callback=callback)
    assert [penalty > 0 for penalty in logs["lasso_penalty"]] == [False, True, True, True, False]
    assert (
        logs["flops_ratio"][:2] == [1, 1]
        and logs["flops_ratio"][2] == logs["flops_ratio"][4] <= 0.5
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"penalty_ratio": 1},
        {"target_flops": 50},
        {"interval": 0},
        {"round_to": 1.5},
        {"threshold": -1},
        {"lr_scaling": "cubic"},
        {"max_batch_size": 0},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=f"`{next(iter(arguments))}` must be"):
        PruneTrainCallback(**arguments)


def test_a_rebuild_counts_the_layers_removed_so_far(capsys):
    model = residual(keras.optimizers.SGD(0.0))

    def empty_a_branch(epoch, logs):
        zero(model.get_layer(f"in{epoch + 1}"), outputs=range(32))
        zero(model.get_layer(f"out{epoch + 1}"), inputs=range(32))

    ours = PruneTrainCallback(target_flops=None, interval=1)
    emptying = keras.callbacks.LambdaCallback(on_epoch_begin=empty_a_branch)
    model.fit(*images(), epochs=2, callbacks=[ours, emptying], verbose=0)
    assert re.findall(r"(\d+) layers removed", capsys.readouterr().out) == ["2", "4"]
