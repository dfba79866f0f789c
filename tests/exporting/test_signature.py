"""A file has the model's names, types and free sizes."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_prunetrain import export_model
from keras_prunetrain.exporting.runtimes import open_file

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("kind", ["litert", "onnx", "saved_model"])
def test_names_and_free_sizes_are_the_models(kind, tmp_path):
    photo, age = keras.Input((None, None, 3), name="Photo"), keras.Input((3,), name="Age")
    x = layers.GlobalAveragePooling2D()(layers.Conv2D(3, 3)(photo)) + age
    model = keras.Model([photo, age], {name: layers.Dense(1)(x) for name in ("smile", "glasses")})
    data = {"Age": RANDOM.random((4, 3)), "Photo": RANDOM.random((4, 8, 8, 3))}
    result = export_model(model, tmp_path / "model", kind, data=data)
    other = {"Photo": RANDOM.random((2, 9, 14, 3), "float32"), "Age": np.ones((2, 3), "float32")}
    outputs, expected = open_file(result.path, kind)(other), model(list(other.values()))
    assert outputs.keys() == expected.keys() and not result.notes
    for name, values in expected.items():
        np.testing.assert_allclose(outputs[name], values, atol=1e-5)


def test_a_size_that_had_to_be_fixed_is_named(tmp_path, capsys):
    model = keras.Sequential([keras.Input((None, None, 3)), layers.Conv2D(3, 1)])
    export_model(model, tmp_path / "m", "litert_int8_only", data=RANDOM.random((32, 6, 8, 3)))
    assert "m takes only images of 1 x 6 x 8 x 3." in capsys.readouterr().out


def test_strings_and_masks(tmp_path):
    texts = ["a fine film", "dull", "dull and long", "fine and short"]
    (words := layers.TextVectorization(output_sequence_length=4)).adapt(texts)
    body = [layers.Embedding(16, 8, mask_zero=True), layers.GlobalAveragePooling1D()]
    model = keras.Sequential([keras.Input((), dtype="string"), words, *body])
    for data in (texts, None):
        export_model(model, tmp_path, "saved_model", data=data)
        loaded = tf.saved_model.load(tmp_path)
        served = loaded.serve(tf.constant(texts))
        np.testing.assert_allclose(served, model(tf.constant(texts)), atol=1e-6)
    tokens = keras.Sequential([keras.Input((None,), dtype="int32"), *body])
    run = open_file(export_model(tokens, tmp_path / "m.onnx", "onnx").path, "onnx")
    padded = np.array([[3, 5, 0]], "int32")
    np.testing.assert_allclose(run({"input_0": padded})["output_0"], tokens(padded), atol=1e-6)
