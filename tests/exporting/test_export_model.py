import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_prunetrain import export_model
from keras_prunetrain.exporting import checked, runtimes
from tests.budgets import HELD_OUT, trained
from tests.helpers import assert_same_weights

X, Y = HELD_OUT


@pytest.mark.parametrize("kind", ["litert", "litert_int8", "onnx", "saved_model"])
def test_each_format_answers_like_the_model(kind, tmp_path, capsys):
    before = (model := trained()).get_weights()
    result = export_model(model, tmp_path / "new" / "model", kind, data=HELD_OUT)
    outputs = runtimes.open_file(result.path, kind)([X[:1]])[0]
    np.testing.assert_allclose(outputs, model(X[:1]), atol=0.5 if "int8" in kind else 1e-4)
    assert result.keras_accuracy == pytest.approx(model.evaluate(X, Y, verbose=0)[1])
    assert result.agreement > 0.98 and f"{result.megabytes:.2f} MB" in capsys.readouterr().out
    assert result.precision == ("int8" if "int8" in kind else "float32")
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
    outputs = runtimes.open_file(result.path, kind)([data["figures"][:1], data["words"][:1]])
    for own, name in zip(outputs, sorted(expected), strict=True):
        np.testing.assert_allclose(own, expected[name], atol=0.1 if "int8" in kind else 1e-5)


def with_an_outlier():
    """One channel is huge and unread, so that int8 rounds the others' activations to zero."""
    model = trained()
    bias, kernel = model.get_layer("last").bias.numpy(), model.get_layer("hidden").kernel.numpy()
    bias[0], kernel[::96] = 1e4, 0
    model.get_layer("last").bias.assign(bias)
    model.get_layer("hidden").kernel.assign(kernel)
    return model


def test_an_int8_file_that_loses_accuracy_is_mended(tmp_path, capsys):
    result = export_model(
        with_an_outlier(), tmp_path / "model.tflite", "litert_int8", data=HELD_OUT
    )
    assert result.accuracy >= result.keras_accuracy - 0.01 > 0.9
    assert result.precision.endswith("weights") and "lost too much" in capsys.readouterr().out
    run = runtimes.open_file(result.path, "litert_int8")
    assert np.mean([run([x[None]])[0].argmax() for x in X] == Y) == result.accuracy


@pytest.mark.slow
def test_without_labels_only_a_file_that_answers_otherwise_is_mended(tmp_path):
    models = trained(), with_an_outlier()
    results = [export_model(x, tmp_path / "model.tflite", "litert_int8", data=X) for x in models]
    assert [x.precision == "int8" for x in results] == [True, False]
    assert min(x.agreement for x in results) > 0.98


def test_mending_keeps_to_a_budget(tmp_path):
    examples = checked.Examples([X[:1]], lambda: [HELD_OUT])
    with pytest.warns(UserWarning, match="no other form of it within the budget"):
        result = checked.write_checked(
            with_an_outlier(), "litert_int8", tmp_path / "m.tflite", examples, lambda *_: False
        )
    assert result.precision == "int8" and result.accuracy < 0.6


def test_a_wrong_regression_file_doesnt_replace_the_earlier_one(tmp_path, monkeypatch):
    model = keras.Sequential([keras.Input((4,)), layers.Dense(1)])
    result = export_model(model, path := tmp_path / "model.onnx", "onnx")
    assert result.agreement is None and result.error < 1e-5
    earlier = path.read_bytes()
    for wrong in (9.0, np.nan):
        monkeypatch.setattr(runtimes, "_onnx", lambda _, y=wrong: lambda xs: [np.full((1, 1), y)])
        with pytest.raises(ValueError, match="gave other outputs"):
            export_model(model, path, "onnx")
    assert path.read_bytes() == earlier and list(tmp_path.iterdir()) == [path]


def test_a_shuffled_dataset_with_one_hot_labels(tmp_path):
    data = tf.data.Dataset.from_tensor_slices((X, np.eye(3)[Y])).shuffle(96).batch(40)
    result = export_model(trained(), tmp_path / "model.onnx", "onnx", data=data)
    assert result.agreement == 1 and result.accuracy == result.keras_accuracy > 0.9


@pytest.mark.parametrize(
    "kind, data, message",
    [
        ("tflite", X, "takes litert, litert_int8, onnx, saved_model"),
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
