"""Networks that are hard to export. Each file is checked against Keras by the command itself."""

import json
import zipfile
from pathlib import Path

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from keras import layers
from keras.src.applications import convnext
from tensorflow.python.eager import context

from keras_prunetrain import export_model
from keras_prunetrain.cli import ownership
from keras_prunetrain.cli.main import main
from keras_prunetrain.cli.rehearsal import rehearse_exports
from keras_prunetrain.data import load_data
from keras_prunetrain.exporting import runtimes
from keras_prunetrain.exporting.checking import answers
from keras_prunetrain.exporting.converting import Conversion, Form
from keras_prunetrain.exporting.folding import fold_batch_norm
from keras_prunetrain.exporting.gating import gate_channels
from keras_prunetrain.models import applications
from tests.cli.tiny_runs import FLAGS, save_model
from tests.helpers import served

# Only pytest turns those on, and the tests count the lines of an error.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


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
    for form, error in (fold_batch_norm, 1e-5), (gate_channels, 1e-5):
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
def test_convnexts_layers_and_random_augmentation_convert(kind, tiny_inputs):
    inner = [
        layers.Conv2D(6, 3, padding="same", groups=3, activation="gelu"),
        layers.LayerNormalization(),
    ]
    stack = [layers.Normalization(mean=[120, 110, 100], variance=[3000, 3100, 3200])]
    stack += [layers.RandomFlip(), keras.Sequential([layers.RandomRotation(0.3), *inner])]
    stack += [layers.Conv2D(8, 3, 2, groups=2)]
    model = keras.Sequential([keras.Input((8, 8, 3)), *stack, layers.Flatten(), layers.Dense(3)])
    x = np.load("patients.npz")["x"][:1].astype("float32")
    path = export_model(model, ownership.EXPORTS[kind], kind, data=x).path
    actual = runtimes.open_file(path, kind)({"images": x})["output_0"]
    np.testing.assert_allclose(actual, model(x, training=False), atol=1e-4)


@pytest.mark.slow
def test_a_bfloat16_model_with_augmentation_gives_one_answer_in_each_file(tiny_inputs):
    keras.config.set_dtype_policy("mixed_bfloat16")
    norm = layers.Normalization(mean=[0.485, 0.456, 0.406], variance=[0.052, 0.050, 0.051])
    adapted = layers.Normalization()
    adapted.adapt(np.random.default_rng(0).normal(1, 2, (4, 8, 8, 3)))
    save_model(norm, adapted, layers.RandomFlip(), layers.Conv2D(4, 3))
    keras.config.set_dtype_policy("float32")
    assert main([*FLAGS, "--export=onnx,litert,litert_int8"]) == 0
    x = np.load("patients.npz")["x"][:8].astype("float32")
    expected = keras.models.load_model("out/model.keras").predict_on_batch(x)
    np.testing.assert_allclose(served("out/saved_model", x), expected, atol=1e-4)
    session = onnxruntime.InferenceSession("out/model.onnx")
    np.testing.assert_allclose(session.run(["Identity:0"], {"images": x})[0], expected, atol=1e-4)
    runner = Interpreter("out/model_int8.tflite").get_signature_runner("serving_default")
    for image, logits in zip(x, expected, strict=True):
        np.testing.assert_allclose(runner(images=image[None])["output_0"][0], logits, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ConvNeXtTiny", "EfficientNetB0"])
def test_an_application_converts_to_onnx(name, tiny_inputs, monkeypatch):
    small = {"depths": [1, 1, 1, 1], "projection_dims": [8, 8, 16, 16], "default_size": 32}
    monkeypatch.setitem(convnext.MODEL_CONFIGS, "tiny", small)
    data = load_data("patients.npz", image_size=32)
    model = applications.classifier(name, data.input_shape, 3, "none")
    model.layers[-1].kernel.assign(keras.random.normal(model.layers[-1].kernel.shape, stddev=0.03))
    x = next(iter(data.test(2)))[0].numpy()
    path = export_model(model, "model.onnx", "onnx", data=x).path
    actual = runtimes.open_file(path, "onnx")({"images": x})["output_0"]
    np.testing.assert_allclose(actual, model(x), atol=1e-3)


def test_what_cant_be_exported_is_refused_before_training(tiny_inputs, capsys):
    save_model(layers.Conv2D(4, 3), Singular())
    assert main([*FLAGS, "--export=onnx"]) == 1
    output = capsys.readouterr()
    (line,) = output.err.splitlines()
    assert "can't be exported to onnx" in line and "Svd" in line
    assert "Epoch" not in output.out and not Path("out").exists()


def test_a_trial_leaves_nothing_behind_even_after_a_kill(tiny_inputs):
    Path("out/.prunetrain-trial-killed/saved_model").mkdir(parents=True)
    model = keras.models.load_model("secret_net.keras")
    rehearse_exports(model, load_data("patients.npz"), ["onnx"], True, Path("out"))
    assert not any(Path("out").iterdir())


def test_images_that_cant_be_scored_are_refused_before_training(tiny_inputs, capsys):
    assert main([*FLAGS, "--evaluate=missing.npz"]) == 1
    assert "missing.npz" in capsys.readouterr().err and not Path("out").exists()


def test_the_reference_outputs_are_computed_on_the_cpu(tiny_run, monkeypatch):
    # Without a GPU, what shows is the device that is asked for, and by default none is.
    asked, stock = [], answers.Reference.compare

    def noting(*arguments):
        asked.append(context.context().device_spec.device_type)
        return stock(*arguments)

    monkeypatch.setattr(answers.Reference, "compare", noting)
    assert main(["--output_dir=out", "--export=onnx"]) == 0 and asked == ["CPU"]


def test_a_files_name_and_the_report_say_its_form(tiny_run, monkeypatch):
    flags = ["--output_dir=out", "--export=litert_int8", "--int8_tolerance=0.5"]
    assert main(flags) == 0 and Path("out/model_int8.tflite").exists()
    monkeypatch.setattr(Conversion, "forms", lambda self: [Form("float16 weights")])
    assert main(flags) == 0
    (path,) = Path("out").glob("*.tflite")
    assert path.name == "model_float16.tflite"
    assert "model_float16.tflite, float16 weights" in Path("out/report.html").read_text()
    said = json.loads(zipfile.ZipFile(path).read("preprocessing.json"))
    assert (said["colour_order"], said["outputs"]) == ("RGB", "logits")
    assert said.items() <= json.loads(Path("out/preprocessing.json").read_text()).items()
