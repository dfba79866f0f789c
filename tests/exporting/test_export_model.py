import errno
import json
import shutil
import zipfile

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from keras import layers

from keras_prunetrain import export_model
from keras_prunetrain.exporting import runtimes
from keras_prunetrain.exporting.formats import FORMATS
from keras_prunetrain.exporting.litert.network import Network
from tests.budgets import HELD_OUT, trained
from tests.cli.tiny_runs import contents
from tests.helpers import assert_same_weights

X, Y = HELD_OUT


@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_answers_like_the_model(kind, tmp_path, capsys):
    before = (model := trained()).get_weights()
    result = export_model(model, tmp_path / "new" / "model", kind, data=HELD_OUT)
    outputs = runtimes.open_file(result.path, kind)({"images": X[:1]})["output_0"]
    np.testing.assert_allclose(outputs, model(X[:1]), atol=0.5 if "int8" in kind else 1e-4)
    assert result.keras_accuracy == pytest.approx(model.evaluate(X, Y, verbose=0)[1])
    assert result.agreement > 0.98 and f"{result.megabytes:.2f} MB" in capsys.readouterr().out
    assert result.precision == ("int8" if "int8" in kind else "float32")
    assert result.figures["loss"][0] == pytest.approx(model.evaluate(X, Y, verbose=0)[0], 1e-3)
    assert_same_weights(model.get_weights(), before)


@pytest.mark.parametrize("kind", ["litert", "litert_int8", "onnx", "saved_model"])
def test_a_subclassed_model_with_several_inputs_and_outputs(kind, tmp_path):
    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.words, self.mix = layers.Embedding(9, 4), layers.Dense(1)

        def call(self, inputs):
            x = keras.ops.mean(self.words(inputs["words"]), 1) + inputs["figures"]
            return {"price": self.mix(x), "features": x}

    data = {"words": np.arange(192, dtype="int32").reshape(96, 2) % 9, "figures": X[:, 0, :4, 0]}
    expected = (model := Net())({name: x[:1] for name, x in data.items()})
    result = export_model(model, tmp_path / "model", kind, data=data)
    outputs = runtimes.open_file(result.path, kind)({name: x[:1] for name, x in data.items()})
    for name, values in expected.items():
        np.testing.assert_allclose(outputs[name], values, atol=0.1 if "int8" in kind else 1e-5)
    assert result.accuracy is result.agreement is None


def test_a_wrong_regression_file_doesnt_replace_the_earlier_one(tmp_path, monkeypatch):
    model = keras.Sequential([keras.Input((4,)), layers.Dense(1)])
    result = export_model(model, path := tmp_path / "model.onnx", "onnx")
    assert result.agreement is None and result.error < 1e-5
    earlier = path.read_bytes()
    for wrong in (9.0, np.nan):
        monkeypatch.setattr(
            runtimes, "_onnx", lambda _, y=wrong: lambda xs: {"output_0": np.full((1, 1), y)}
        )
        with pytest.raises(ValueError, match="none was kept. In float32, column 0 is off"):
            export_model(model, path, "onnx")
    assert path.read_bytes() == earlier and list(tmp_path.iterdir()) == [path]


def test_a_shuffled_dataset_with_one_hot_labels(tmp_path):
    data = tf.data.Dataset.from_tensor_slices((X, np.eye(3)[Y])).shuffle(96).batch(40)
    result = export_model(trained(), tmp_path / "model.onnx", "onnx", data=data)
    assert result.agreement == 1 and result.accuracy == result.keras_accuracy > 0.9


@pytest.mark.parametrize(
    "kind, data, message",
    [
        ("tflite", X, "takes litert, litert_int8, litert_int8_only, onnx, saved_model"),
        ("litert_int8", None, "needs `data`"),
        ("onnx", X[0], "The model takes"),
        ("onnx", (X, Y[1:]), "all of one length"),
        ("onnx", X[:0], "no examples"),
        ("onnx", "photos/", "Received: str"),
        ("onnx", tf.data.Dataset.from_tensors(X).repeat(), "never ends"),
    ],
)
def test_bad_arguments_are_named(kind, data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        export_model(trained(), tmp_path / "model", kind, data=data)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name, kind", [("m.keras", "litert"), ("m.bin", "onnx"), ("new.onnx", "litert"), ("", "onnx")]
)
def test_nothing_of_another_kind_is_replaced(name, kind, tmp_path):
    trained().save(tmp_path / "m.keras")
    (tmp_path / "m.bin").write_bytes(before := (tmp_path / "m.keras").read_bytes())
    with pytest.raises(ValueError, match="can't replace"):
        export_model(trained(), tmp_path / name, kind)
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [before] * 2


def test_a_full_disk_leaves_the_earlier_saved_model_and_the_users_files(tmp_path, monkeypatch):
    old, new = (keras.Sequential([keras.Input((4,)), layers.Dense(3)]) for _ in range(2))
    (tmp_path / "notes.txt").write_text("mine")
    export_model(old, tmp_path, "saved_model")
    before, copy = contents(tmp_path), shutil.copyfile

    def fill_the_disk(source, target):
        copy(source, target)
        if "variables.index" in str(target):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copyfile", fill_the_disk)
    with pytest.raises(OSError, match="No space left"):
        export_model(new, tmp_path, "saved_model")
    assert contents(tmp_path) == before and before["notes.txt"] == b"mine"


@pytest.mark.parametrize("kind", ["litert", "onnx"])
def test_a_file_holds_its_classes_and_its_preprocessing(kind, tmp_path):
    names, said = ["Äpfel", "two\nlines", "c"], {"colour_order": "RGB", "value_range": [0, 255]}
    path = export_model(trained(), tmp_path / "m", kind, class_names=names, preprocessing=said).path
    if kind == "onnx":
        stored = onnxruntime.InferenceSession(path).get_modelmeta().custom_metadata_map
        assert stored["Image.BitmapPixelFormat"] == "Rgb8"
    else:
        files = zipfile.ZipFile(path)
        stored = {name.removesuffix(".json"): files.read(name) for name in files.namelist()}
        assert stored["labels.txt"].decode().splitlines() == ["Äpfel", "two lines", "c"]
        assert b"TFLITE_METADATA" in [x.name for x in Network(path.read_bytes()).model.metadata]
    assert [json.loads(stored[x]) for x in ("class_names", "preprocessing")] == [names, said]
