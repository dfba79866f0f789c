"""Networks that are hard to export. Each file is checked against Keras by the command itself."""

from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from tensorflow.python.eager import context

from keras_prunetrain.cli import exporting, ownership
from keras_prunetrain.cli.main import main
from keras_prunetrain.data import load_data
from keras_prunetrain.surgery.folding import fold_batch_norm
from keras_prunetrain.surgery.gating import gate_channels
from keras_prunetrain.surgery.int8 import ready_for_int8
from tests.cli.tiny_runs import FLAGS, save_model
from tests.helpers import served


@keras.saving.register_keras_serializable("test_exports")
class Singular(layers.Layer):
    """It trains, but ONNX has no singular values."""

    def call(self, x):
        return x + tf.stop_gradient(tf.linalg.svd(x, compute_uv=False))[..., None, :]


def with_lora():
    """Its LoRA weights have left zero, so dropping them would show."""
    stack = [layers.Conv2D(8, 3, lora_rank=2, lora_alpha=6), layers.BatchNormalization()]
    stack += [layers.Conv2D(8, 1, lora_rank=2), layers.Flatten(), layers.Dense(3, lora_rank=2)]
    model = keras.Sequential([keras.Input((8, 8, 3)), *stack])
    for variable in model.trainable_weights:
        variable.assign(keras.random.normal(variable.shape, stddev=0.3))
    return model


def test_a_lora_model_keeps_its_outputs_in_each_form_for_inference():
    model, x = with_lora(), np.random.default_rng(0).normal(size=(2, 8, 8, 3)).astype("float32")
    for variable in (model.layers[0]._kernel, model.layers[0].lora_kernel_b):
        variable.assign(variable * (np.arange(8) > 0))  # A dead filter, for gating to find.
    expected = np.asarray(model(x))
    for form, error in (fold_batch_norm, 1e-5), (ready_for_int8, 0.05), (gate_channels, 1e-5):
        changed = form(model, 1e-4) if form is gate_channels else form(model)
        assert not changed.layers[1].lora_enabled
        np.testing.assert_allclose(changed(x), expected, atol=error * np.abs(expected).max())


@pytest.mark.slow
def test_a_lora_model_trains_and_exports(tiny_inputs):
    save_model(layers.Conv2D(16, 3, lora_rank=2), layers.BatchNormalization(), layers.Conv2D(32, 1))
    assert main([*FLAGS, "--method=gating", "--export=onnx,litert"]) == 0
    x = np.load("patients.npz")["x"][:4].astype("float32")
    expected = keras.models.load_model("out/model.keras")(x)
    np.testing.assert_allclose(served("out/saved_model", x), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["onnx", pytest.param("litert", marks=pytest.mark.slow)])
def test_grouped_convolutions_and_exact_gelu_convert(kind, tiny_inputs):
    inner = [
        layers.Conv2D(6, 3, padding="same", groups=3, activation="gelu"),
        layers.LayerNormalization(),
    ]
    stack = [layers.Rescaling(1 / 255), keras.Sequential(inner), layers.Conv2D(8, 3, 2, groups=2)]
    model = keras.Sequential([keras.Input((8, 8, 3)), *stack, layers.Flatten(), layers.Dense(3)])
    x, data = np.load("patients.npz")["x"][:4].astype("float32"), load_data("patients.npz")
    path = Path(ownership.EXPORTS[kind])
    result = exporting.write_and_run(model, kind, path, data, x, calibration_images=1)
    np.testing.assert_allclose(result.probabilities, tf.nn.softmax(model(x)), atol=1e-5)


def test_what_cant_be_exported_is_refused_before_training(tiny_inputs, capsys):
    save_model(layers.Conv2D(4, 3), Singular())
    assert main([*FLAGS, "--export=onnx"]) == 1
    output = capsys.readouterr()
    (line,) = output.err.splitlines()
    assert "can't be exported to onnx" in line and "Svd" in line
    assert "Epoch" not in output.out and not Path("out").exists()


def test_images_that_cant_be_scored_are_refused_before_training(tiny_inputs, capsys):
    assert main([*FLAGS, "--evaluate=missing.npz"]) == 1
    assert "missing.npz" in capsys.readouterr().err and not Path("out").exists()


def test_the_reference_outputs_are_computed_on_the_cpu(tiny_run, monkeypatch):
    # Without a GPU, what shows is the device that is asked for, and by default none is.
    asked, convert = [], exporting.as_probabilities

    def noting(outputs):
        asked.append(context.context().device_spec.device_type)
        return convert(outputs)

    monkeypatch.setattr(exporting, "as_probabilities", noting)
    assert main(["--output_dir=out", "--export=onnx"]) == 0 and asked == ["CPU", "CPU"]
