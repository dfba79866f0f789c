"""Weights of any point of a run go back into the model, or into its dense definition."""

import json
import warnings

import h5py
import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback, analyze, load_weights, prune
from tests.helpers import (
    LOSS,
    answer,
    assert_same_weights,
    chain,
    finish,
    images,
    kill,
    residual,
    start,
    zero,
)

X, Y = images(64)
pytestmark = pytest.mark.filterwarnings("ignore:Weights from before", "ignore:Skipping variable")


class Keeper(keras.callbacks.Callback):
    """Keeps the outputs, and the weights in each form, from before each epoch and at the end."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.points = folder, []

    def on_epoch_begin(self, epoch, logs=None):
        self.on_train_end()

    def on_train_end(self, logs=None):
        path = self.folder / f"{len(self.points)}.weights.h5"
        self.model.save_weights(path)
        self.points.append((np.asarray(self.model(X)), self.model.get_weights(), path))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    keras.utils.set_random_seed(0)
    model, keeper = residual("adam"), Keeper(tmp_path_factory.mktemp("weights"))
    callback = PruneTrainCallback(target_flops=0.1, interval=1, verbose=False)
    model.fit(X, Y, epochs=6, verbose=0, callbacks=[callback, keeper])
    assert len({sum(w.size for w in weights) for _, weights, _ in keeper.points}) == 4
    assert len(keeper.points[-1][1]) < len(keeper.points[0][1])
    return model, callback, keeper.points


@pytest.mark.parametrize("form", ["list", "copied list", "file"])
def test_any_point_comes_back_in_any_order(trained, form):
    model, callback, points = trained
    for index in (0, 6, 1, 2, 0, 3):
        expected, weights, path = points[index]
        if form == "file":
            model.load_weights(path)
        else:
            model.set_weights(weights if form == "list" else [w.copy() for w in weights])
        np.testing.assert_array_equal(model(X), expected)
    assert np.isfinite(model.train_on_batch(X, Y)).all()


def test_the_log_follows_weights_that_are_restored_after_fit(trained):
    model, callback, points = trained
    model.set_weights(points[-1][1])
    with pytest.warns(UserWarning, match="again the larger network"):
        model.set_weights(points[1][1])
    log = callback.run_log
    assert log["rebuilds"][-1]["params"] == model.count_params()
    widths = {x.name: x.kernel.shape[-1] for x in model.layers if hasattr(x, "kernel")}
    assert {layer["name"]: layer["after"] for layer in log["layers"] if layer["after"]} == widths
    np.testing.assert_array_equal(model(X), points[1][0])


def test_the_dense_definition_takes_every_file(trained):
    for expected, _, path in trained[2]:
        np.testing.assert_array_equal(load_weights(residual(), path)(X), expected)


def test_a_file_without_a_record_is_read_by_its_shapes(trained, tmp_path):
    model, _, points = trained
    model.set_weights(points[-1][1])
    model.save(tmp_path / "model.keras")
    reloaded = keras.models.load_model(tmp_path / "model.keras")
    reloaded.save_weights(tmp_path / "plain.weights.h5")
    with h5py.File(tmp_path / "plain.weights.h5", "r+") as file:
        del file["vars"].attrs["keras_prunetrain"]  # As if this package had not been imported.
    model.save_weights(tmp_path / "shards.weights.json", max_shard_size=2e-5)
    for name in ("plain.weights.h5", "model.keras", "shards.weights.json"):
        np.testing.assert_array_equal(load_weights(residual(), tmp_path / name)(X), points[-1][0])


def test_a_branchs_constant_needs_the_record(tmp_path):
    model = residual()
    zero(model.get_layer("out1"), outputs=range(16))
    model.get_layer("norm1").beta.assign(np.arange(16.0))
    pruned, path = prune(model), tmp_path / "pruned.weights.h5"
    pruned.save_weights(path)
    np.testing.assert_array_equal(load_weights(residual(), path)(X), pruned(X))

    with h5py.File(path, "a") as file:
        record = json.loads(file["vars"].attrs["keras_prunetrain"])
        file["vars"].attrs["keras_prunetrain"] = json.dumps({**record, "version": 99})
    with pytest.raises(ValueError, match="upgrade"):
        load_weights(residual(), path)
    with h5py.File(path, "a") as file:
        del file["vars"].attrs["keras_prunetrain"]
    with pytest.raises(ValueError, match="constants that it doesn't hold"):
        load_weights(residual(), path)


def test_wrong_weights_change_nothing(trained, tmp_path):
    model, _, points = trained
    model.set_weights(points[-1][1])
    state = [v.numpy() for v in model.weights + model.optimizer.variables]
    damaged = tmp_path / "damaged.weights.h5"
    damaged.write_bytes(points[1][2].read_bytes())
    with h5py.File(damaged, "a") as file:
        del file["layers/dense/vars/0"]
    chain().save_weights(tmp_path / "other.weights.h5")
    for path in (damaged, tmp_path / "other.weights.h5"):
        with pytest.raises(ValueError):
            model.load_weights(path)
    with pytest.raises(ValueError, match="weight list"):
        model.set_weights(chain().get_weights())
    assert_same_weights([v.numpy() for v in model.weights + model.optimizer.variables], state)


def test_another_number_of_classes_is_not_taken_for_pruning(tmp_path):
    def make(classes):
        return keras.Sequential([keras.Input((4,)), layers.Dense(8), layers.Dense(classes)])

    make(2).save_weights(tmp_path / "two.weights.h5")
    with pytest.raises(ValueError, match="could not be loaded"):
        load_weights(make(3), tmp_path / "two.weights.h5")


@pytest.mark.slow
def test_a_new_process_loads_them(tmp_path):
    pruned = prune(kill(chain(), range(5)))
    pruned.save_weights(tmp_path / "pruned.weights.h5")
    script = (
        "import sys, keras_prunetrain; from tests.helpers import chain, images; "
        "model = keras_prunetrain.load_weights(chain(), sys.argv[1]); "
        "print('answer:', model.predict(images(64)[0], verbose=0).sum())"
    )
    output = finish(start("-c", script, tmp_path / "pruned.weights.h5"))
    assert float(answer(output)) == pytest.approx(float(np.sum(pruned(X))), rel=1e-4)


@pytest.mark.parametrize("epoch", [0, 3])
def test_training_goes_on_to_the_budget_after_a_rollback(epoch):
    model, saved = chain(keras.optimizers.Adam(0.01)), []
    dense = analyze(model).flops
    rollback = keras.callbacks.LambdaCallback(
        on_train_begin=lambda logs: saved.extend(model.get_weights()),
        on_epoch_end=lambda now, logs: now == epoch and model.set_weights(saved),
    )
    callbacks = [PruneTrainCallback(verbose=False), rollback]
    logs = model.fit(X, Y, batch_size=4, epochs=8, verbose=0, callbacks=callbacks).history
    assert 0.35 < logs["flops_ratio"][-1] == analyze(model).flops / dense <= 0.5
    assert logs["params"][-1] == model.count_params()
    assert model.evaluate(X, Y, verbose=0)[1] > 0.95


@pytest.mark.slow
def test_a_look_at_earlier_weights_does_not_disturb_the_run():
    def run(look):
        keras.utils.set_random_seed(0)
        model = chain("adam")
        first = model.get_weights()

        def swap(epoch, logs):
            present = model.get_weights()
            model.set_weights(first)
            model.set_weights(present)

        callbacks = [keras.callbacks.LambdaCallback(on_epoch_end=swap)] * look
        callbacks.append(PruneTrainCallback(interval=0.7, target_flops=0.2, verbose=False))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(X, Y, batch_size=8, epochs=5, shuffle=False, verbose=0, callbacks=callbacks)
        return model.get_weights()

    assert_same_weights(run(True), run(False), atol=1e-6)


def test_an_early_checkpoint_loads_with_its_optimizer(tmp_path):
    model = chain("adam")
    saver = keras.callbacks.ModelCheckpoint(tmp_path / "{epoch}.weights.h5", save_weights_only=True)
    callbacks = [saver, PruneTrainCallback(interval=1, target_flops=0.2, verbose=False)]
    logs = model.fit(X, Y, epochs=6, validation_data=(X, Y), verbose=0, callbacks=callbacks).history
    model.load_weights(tmp_path / "1.weights.h5")
    assert model.count_params() == logs["params"][0] > logs["params"][-1]
    assert int(model.optimizer.iterations) == 2
    assert float(LOSS(Y, model(X))) == pytest.approx(logs["val_loss"][0], rel=1e-5)


def test_a_rollback_in_a_later_fit_without_our_callback():
    model = chain("adam")
    dense = model.get_weights()
    model.fit(X, Y, verbose=0, callbacks=[PruneTrainCallback(verbose=False)])
    rollback = keras.callbacks.LambdaCallback(on_epoch_begin=lambda *_: model.set_weights(dense))
    model.fit(X, Y, verbose=0, callbacks=[rollback])
    assert all(
        a.shape == b.shape and (a != b).any()
        for a, b in zip(model.get_weights(), dense, strict=True)
    )
