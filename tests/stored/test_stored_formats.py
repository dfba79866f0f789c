"""Files that earlier releases wrote still open. Add files here; never regenerate them."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
from keras import layers

from keras_prunetrain import build_model, fit, width_spec, write_report
from keras_prunetrain.training.checkpoints import load_checkpoint
from tests.helpers import LOSS, assert_same_weights, batches, images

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


def test_width_spec():
    spec = json.loads((VERSION_1 / "widths.json").read_text())
    rebuilt = width_spec(build_model("resnet20", widths=spec))
    assert spec["removed_branches"]
    assert (rebuilt["widths"], rebuilt["removed_branches"]) == (
        spec["widths"],
        spec["removed_branches"],
    )


def test_run_log(tmp_path):
    write_report(VERSION_1 / "run.json", tmp_path / "report.html")
    assert "stage1_block1_conv1" in (tmp_path / "report.html").read_text()
