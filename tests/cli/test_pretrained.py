import json
import urllib.error

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain.cli import options
from keras_prunetrain.cli.main import main
from keras_prunetrain.cli.networks import Origin
from keras_prunetrain.data.store import Sizes
from keras_prunetrain.models import applications, transfer


def trained(size=16, head=None):
    base = keras.Sequential(
        [keras.Input((size, size, 3)), layers.Rescaling(1 / 255), layers.Conv2D(32, 3)]
    )
    head = head or [
        layers.GlobalAveragePooling2D(),
        layers.Dropout(0.1),
        layers.Dense(7, "softmax"),
    ]
    return keras.Sequential([keras.Input((size, size, 3)), base, *head])


@pytest.mark.parametrize(
    "head",
    [
        lambda: None,
        lambda: [layers.ReLU()],
        lambda: [layers.GlobalAveragePooling2D()],
        lambda: [
            layers.GlobalAveragePooling2D(keepdims=True),
            layers.Conv2D(7, 1),
            layers.Flatten(),
        ],
    ],
    ids=["dense", "none", "pooled", "convolutional"],
)
def test_any_kind_of_head_is_replaced_and_the_rest_is_kept(head):
    model = trained(head=head())
    fitted = transfer.refitted(model, (10, 12, 1), 3)
    assert fitted(np.zeros((2, 10, 12, 1))).shape == (2, 3)
    assert [w.shape for w in fitted.weights][2:] == [(32, 3), (3,)]
    np.testing.assert_array_equal(fitted.get_weights()[0], model.get_weights()[0])


@pytest.mark.parametrize(
    "size, flat, sizes, expected",
    [
        (None, False, Sizes((32, 32), 32, 3), 96),
        (None, False, Sizes(None, 2000, 3), 224),
        (None, False, Sizes((32, 32), 32, 7), None),
        (128, False, Sizes(None, 2000, 3), 128),
        (128, False, Sizes(None, 100, 3), 100),
        (128, True, Sizes(None, 100, 3), 128),
    ],
)
def test_the_image_size_suits_the_network(size, flat, sizes, expected, tmp_path):
    head = [layers.MaxPooling2D(32), layers.Flatten(), layers.Dense(7)] if flat else None
    trained(size, head).save(tmp_path / "m.keras")
    assert (
        Origin(options.parse([f"--initial_model={tmp_path / 'm.keras'}"])).image_size(sizes)
        == expected
    )


@pytest.mark.slow
def test_a_network_for_other_classes_is_fine_tuned(photos, tmp_path, capsys):
    trained().save(tmp_path / "m.keras")
    where = [f"--dataset={photos}", f"--output_dir={tmp_path}"]
    assert main([f"--initial_model={tmp_path / 'm.keras'}", *where]) == 0
    assert "a new head for 3 classes" in capsys.readouterr().out
    assert (
        json.loads((tmp_path / "run.json").read_text())["epochs"][-1]["logs"]["val_accuracy"] == 1
    )


@pytest.mark.parametrize(
    "name",
    [
        "VGG16",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("MobileNet", "DenseNet121", "EfficientNetB0", "ResNet50")
        ),
    ],
)
def test_an_application_gets_its_weights_and_its_preprocessing(name, tmp_path):
    make = getattr(keras.applications, name)
    base = make(weights=None, include_top=False, pooling="avg", input_shape=(32, 32, 3))
    base.save_weights(path := str(tmp_path / "notop.weights.h5"))
    model = applications.classifier(name, (32, 32, 3), 3, path)
    x = np.random.default_rng(0).uniform(0, 255, (2, 32, 32, 3)).astype("float32")
    module = getattr(keras.applications, make.__module__.rpartition(".")[2])
    expected = np.asarray(base(module.preprocess_input(x.copy())))
    features = keras.Model(model.input, model.layers[-1].input)(x)
    np.testing.assert_allclose(features, expected, atol=1e-3 * np.abs(expected).max())


def test_without_a_connection_the_error_names_the_file(photos, tmp_path, monkeypatch, capsys):
    def offline(*args, **kwargs):
        raise urllib.error.URLError(OSError(101, "Network is unreachable"))

    monkeypatch.setattr("keras.src.utils.file_utils.urlretrieve", offline)
    monkeypatch.setenv("KERAS_HOME", str(tmp_path))
    monkeypatch.setattr("keras.src.backend.config._KERAS_DIR", str(tmp_path))
    assert main([f"--dataset={photos}", f"--output_dir={tmp_path / 'out'}", "--model=vgg16"]) == 1
    assert "--weights=vgg16_weights_tf_dim_ordering_tf_kernels_notop.h5" in capsys.readouterr().err


def test_names_are_checked_at_once():
    assert options.parse(["--model=mobilenetv2"]).model == "MobileNetV2"
    assert options.parse(["--model=resnet50"]).model == "resnet50"
    with pytest.raises(ValueError, match="such as EfficientNetB0"):
        options.parse(["--model=efficientnet_b0"])
