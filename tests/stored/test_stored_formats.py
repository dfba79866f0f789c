"""Files that earlier releases wrote still open. Add files here; never regenerate them."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import build_model, fit, load_weights, width_spec, write_report
from keras_prunetrain.cli.main import main
from keras_prunetrain.saving.checkpoint import load_checkpoint
from tests.helpers import LOSS, assert_same_weights, batches, chain, deep_stack, images, residual
from tests.stored import own_classes, runs_with_moves

VERSION_1 = Path(__file__).parent / "version1"


def train(folder, callback):
    """The run that wrote the stored checkpoint; it was interrupted in its second stage."""
    inputs = keras.Input((6, 6, 3))
    x = layers.Conv2D(16, 1, name="stem")(inputs)
    y = layers.BatchNormalization()(layers.Conv2D(16, 1)(layers.Conv2D(16, 1)(x)))
    x = layers.GlobalAveragePooling2D()(layers.Conv2D(16, 1)(layers.Add()([x, y])))
    model = keras.Model(inputs, layers.Dense(3)(x))
    model.compile(keras.optimizers.Adam(0.01), LOSS)
    options = {"interval": 1, "round_to": 2, "target_flops": 0.2, "callbacks": [callback]}
    history = fit(
        model,
        batches(*images(48)),
        epochs=4,
        batch_size=8,
        checkpoint_dir=folder,
        verbose=0,
        **options,
    )
    return history.history


def test_checkpoint(tmp_path):
    shutil.copy(VERSION_1 / "checkpoint-000002.npz", tmp_path)
    stored, resumed = load_checkpoint(tmp_path), []

    class Peek(keras.callbacks.Callback):
        def on_train_begin(self, logs=None):
            resumed.extend(v.numpy() for v in self.model.variables + self.model.optimizer.variables)

    logs = train(tmp_path, Peek())
    assert_same_weights(resumed, stored.arrays)
    assert logs["loss"][:1] == stored.state["history"]["logs"]["loss"] and len(logs["loss"]) == 4
    assert logs["flops_ratio"][-1] <= 0.2 and np.isfinite(logs["loss"]).all()


def train_grown(folder, *callbacks):
    """Stored within an epoch and a fade, after three rebuilds and with a grown batch."""
    schedule = keras.optimizers.schedules.PolynomialDecay(0.02, 200)
    model = residual(keras.optimizers.SGD(schedule, 0.9))
    options = {"interval": 0.9, "target_flops": 0.1, "max_batch_size": 16, "memory_limit": 1e9}
    data = batches(*images(96))
    arguments = {"checkpoint_dir": folder, "callbacks": callbacks, "verbose": 0}
    return model, fit(model, data, epochs=8, batch_size=8, **arguments, **options).history


@pytest.mark.parametrize("version", ["version1", "version2"])
def test_a_checkpoint_with_a_grown_batch(version, tmp_path):
    shutil.copytree(VERSION_1.with_name(version) / "grown", tmp_path, dirs_exist_ok=True)
    stored, resumed = load_checkpoint(tmp_path).state["history"]["logs"], []
    stopping = keras.callbacks.EarlyStopping("loss", patience=9)
    peek = keras.callbacks.LambdaCallback(on_epoch_begin=lambda *_: resumed.append(stopping.best))
    model, logs = train_grown(tmp_path, stopping, peek)
    assert resumed[0] == min(stored["loss"]) and logs["loss"][:3] == stored["loss"]
    assert logs["batch_size"][3:] == [16] * 5 and int(model.optimizer.iterations) == 96
    assert logs["flops_ratio"][-1] <= 0.1 and logs["loss"][-1] < 0.1


def train_by_default(folder, *callbacks):
    """Stored after the second of the four stages that version 1 had by default."""
    model = residual(keras.optimizers.SGD(0.02, 0.9))
    arguments = {"checkpoint_dir": folder, "callbacks": callbacks, "verbose": 0}
    return fit(model, batches(*images(48)), epochs=10, batch_size=8, **arguments).history


def test_a_descent_of_version_1_goes_on_in_its_own_stages(tmp_path):
    shutil.copytree(VERSION_1 / "default", tmp_path, dirs_exist_ok=True)
    assert load_checkpoint(tmp_path).state["engine"]["descent"]["stages_done"] == 2
    assert train_by_default(tmp_path)["flops_ratio"][1] <= 0.5


@pytest.mark.parametrize("version, total", [("version1", 0.870858), ("record1", 1.084327)])
def test_weights(version, total):
    model = residual()
    model.optimizer = None
    load_weights(model, VERSION_1.with_name(version) / "pruned.weights.h5")
    assert float(np.sum(model(images(4)[0]))) == pytest.approx(total, abs=1e-4)


def test_a_checkpoint_from_when_the_users_layers_were_not_opened(tmp_path):
    shutil.copytree(VERSION_1 / "own_classes", tmp_path, dirs_exist_ok=True)
    stored, specs = load_checkpoint(tmp_path).state, []
    peek = keras.callbacks.LambdaCallback(
        on_train_begin=lambda _: specs.append(width_spec(peek.model))
    )
    _, logs = own_classes.train(tmp_path, 0.3, peek)
    outer = [width for name, width in specs[0]["widths"].items() if "/" not in name]
    assert stored["architecture"]["plans"] and outer == list(stored["widths"]["widths"].values())
    assert logs["loss"][:2] == stored["history"]["logs"]["loss"] and logs["flops_ratio"][-1] <= 0.3


def test_files_of_a_model_with_its_own_classes():
    folder = VERSION_1.with_name("record1")
    dense = own_classes.network()
    for model in (
        # Keras 3.16 wrote the file, and 3.15 can't read the config of its loss.
        keras.models.load_model(folder / "own.keras", compile=False),
        load_weights(dense, folder / "own.keras"),
    ):
        assert float(np.sum(model(images(4)[0]))) == pytest.approx(2.20468, abs=1e-4)


@pytest.mark.parametrize("version", ["record1", "record2"])
def test_files_of_a_model_with_a_subclass_of_stock_layers(version):
    folder = VERSION_1.with_name(version)
    for model in (
        keras.models.load_model(folder / "backbone.keras"),
        load_weights(own_classes.with_backbone(), folder / "backbone.keras"),
        load_weights(own_classes.with_backbone(), folder / "backbone.weights.h5"),
    ):
        assert float(np.sum(model(images(4)[0]))) == pytest.approx(0.000553, abs=1e-5)


def test_a_checkpoint_with_best_weights(tmp_path):
    shutil.copytree(VERSION_1.with_name("version3"), tmp_path, dirs_exist_ok=True)
    model = chain()
    best = keras.callbacks.EarlyStopping("loss", 9, patience=9, restore_best_weights=True)
    arguments = {"checkpoint_dir": tmp_path, "callbacks": [best], "target_flops": 0.2, "verbose": 0}
    fit(model, batches(*images(48)), epochs=5, batch_size=8, **arguments)
    np.testing.assert_allclose(model.weights[-1], [0.008021, -0.003266, -0.004755], atol=1e-6)


def train_deep(folder, *callbacks):
    """Stored within the fade of two convolutions that are skipped."""
    model = keras.Sequential([keras.Input((6, 6, 3)), *deep_stack()])
    model.compile("sgd", LOSS)
    options = {"interval": 2, "target_flops": 0.3, "callbacks": callbacks, "verbose": 0}
    fit(model, batches(*images(48)), epochs=4, batch_size=8, checkpoint_dir=folder, **options)
    return model


def test_files_with_skipped_convolutions(tmp_path):
    folder = shutil.copytree(VERSION_1.with_name("version2") / "skips", tmp_path / "skips")
    assert len(load_checkpoint(folder).state["engine"]["descent"]["fading"]["skips"]) == 4
    dense = keras.Sequential([keras.Input((6, 6, 3)), *deep_stack()])
    loaded = load_weights(dense, folder / "pruned.weights.h5")
    assert float(np.sum(loaded(images(4)[0]))) == pytest.approx(1.932427, abs=1e-4)
    assert width_spec(train_deep(folder))["removed_branches"] == dict.fromkeys(
        ["conv2", "norm2", "conv3", "norm3"]
    )


def test_width_spec():
    spec = json.loads((VERSION_1 / "widths.json").read_text())
    rebuilt = width_spec(build_model("resnet20", widths=spec))
    assert spec["removed_branches"]
    assert (rebuilt["widths"], rebuilt["removed_branches"]) == (
        spec["widths"],
        spec["removed_branches"],
    )


def test_a_width_spec_with_a_resolution():
    spec = json.loads((VERSION_1.parent / "widths2" / "widths.json").read_text())
    model = build_model("vgg11", (64, 64, 3), widths=spec)
    assert width_spec(model) == spec and spec["version"] == 2
    assert model.layers[1].output.shape == (None, 32, 32, 3)


def test_run_log(tmp_path):
    write_report(VERSION_1 / "run.json", tmp_path / "report.html")
    assert "stage1_block1_conv1" in (tmp_path / "report.html").read_text()


def test_a_run_of_the_command_goes_on_under_the_defaults_it_began_with(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(shutil.copytree(VERSION_1 / "command", tmp_path / "command"))
    stored = load_checkpoint(Path("run/checkpoints")).state["history"]["logs"]["loss"]
    for _ in range(2):  # The second time, it reads a checkpoint of this release.
        assert main(["--initial_model=tiny.keras", "--max_examples=256", "--output_dir=run"]) == 0
        assert "5 epochs at batch 64, SGD at 0.05 with step decay" in capsys.readouterr().out
    epochs = json.loads(Path("run/run.json").read_text())["epochs"]
    assert len(epochs) == 5 and [epoch["logs"]["loss"] for epoch in epochs[:2]] == stored


VERSION_3 = VERSION_1.with_name("version3")


def test_a_frozen_front_and_faster_statistics_go_on(tmp_path):
    shutil.copytree(VERSION_3 / "front", tmp_path, dirs_exist_ok=True)
    stem, _, _, _, mean, _, last, *_ = load_checkpoint(tmp_path).arrays
    model = runs_with_moves.train("front", tmp_path)
    assert np.array_equal(model.get_layer("stem").kernel, stem)
    assert not np.array_equal(model.get_layer("last").kernel, last)
    # Twelve steps at a momentum of 0.9 go most of the way, and at its own 0.999 next to none.
    goal = np.mean(model.get_layer("stem")(images(96)[0]), (0, 1, 2))
    left = np.abs(model.get_layer("norm").moving_mean - goal).sum() / np.abs(mean - goal).sum()
    assert left < 0.5


@pytest.mark.parametrize("version", ["version3", "version4"])
def test_max_drop_goes_on_with_its_figure_and_the_network_that_held(version, tmp_path):
    shutil.copytree(VERSION_1.with_name(version) / "max_drop", tmp_path, dirs_exist_ok=True)
    stored = load_checkpoint(tmp_path)
    held = stored.arrays[slice(*stored.state["kept"]["max_drop"]["arrays"])]

    class Spoil(keras.callbacks.Callback):
        def on_epoch_begin(self, epoch, logs=None):
            self.model.optimizer.learning_rate.assign(0)
            self.model.layers[-1].bias.assign([1e3, 0, 0])

    assert_same_weights(runs_with_moves.train("max_drop", tmp_path, Spoil()).get_weights(), held)


def test_a_dense_run_of_the_command_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(VERSION_1 / "command" / "tiny.keras", ".")
    shutil.copytree(VERSION_3 / "dense", "run/checkpoints")
    stored = load_checkpoint(Path("run/checkpoints")).state["history"]["logs"]["loss"]
    assert main([*runs_with_moves.DENSE_COMMAND.split(), "--output_dir=run"]) == 0
    epochs = json.loads(Path("run/run.json").read_text())["epochs"]
    assert len(epochs) == 3 and [epoch["logs"]["loss"] for epoch in epochs[:2]] == stored


def test_weights_of_a_model_that_scales_its_images():
    path = VERSION_1.with_name("record3") / "any_size.weights.h5"
    model = load_weights(runs_with_moves.for_any_size(), path)
    assert float(np.sum(model(images(4, 12)[0]))) == pytest.approx(-0.00960, abs=1e-4)
