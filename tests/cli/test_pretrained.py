import json
import urllib.error
import warnings

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain.cli import options
from keras_prunetrain.cli.main import main
from keras_prunetrain.cli.networks import Origin
from keras_prunetrain.data.store import Sizes
from keras_prunetrain.models import applications, transfer
from tests.helpers import zero
from tests.pretrained import as_trained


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


# The smallest network of each family, and an image size that it takes.
FAMILIES = {
    **dict.fromkeys(("VGG16", "VGG19", "ResNet50", "ResNet50V2", "DenseNet121"), 32),
    **dict.fromkeys(("MobileNet", "MobileNetV2", "MobileNetV3Small", "NASNetMobile"), 32),
    **dict.fromkeys(("EfficientNetB0", "EfficientNetV2B0", "ConvNeXtTiny"), 32),
    **dict.fromkeys(("InceptionV3", "InceptionResNetV2", "Xception"), 75),
}


def test_every_family_is_listed():
    makers = {name: make for name, make in vars(keras.applications).items() if name[0].isupper()}
    assert {makers[name].__module__ for name in FAMILIES} == {m.__module__ for m in makers.values()}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "VGG16")) for name in FAMILIES]
)
def test_a_weights_file_gives_the_network_that_keras_downloads(name, tmp_path, monkeypatch):
    make, shape = getattr(keras.applications, name), (FAMILIES[name], FAMILIES[name], 3)
    arguments = {"include_top": False, "pooling": "avg", "input_shape": shape}
    make(weights=None, **arguments).save_weights(path := str(tmp_path / "notop.weights.h5"))
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr("keras.src.utils.file_utils.get_file", lambda *args, **kwargs: path)
        base = make(weights="imagenet", **arguments)
    monkeypatch.setattr("keras.src.utils.file_utils.urlretrieve", pytest.fail)
    model = applications.classifier(name, shape, 3, path)
    x = np.random.default_rng(0).uniform(0, 255, (2, *shape)).astype("float32")
    module = getattr(keras.applications, make.__module__.rpartition(".")[2])
    expected = np.asarray(base(module.preprocess_input(x.copy())))
    features = keras.Model(model.input, model.layers[-1].input)(x)
    assert expected.any()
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


def test_the_dense_baseline_gets_a_fitted_head_and_loses_not_even_dead_channels(tmp_path, capsys):
    body = [layers.Conv2D(32, 7, 7, activation="relu"), layers.Conv2D(64, 4, activation="relu")]
    stack = [layers.Rescaling(1 / 255), *body, layers.Flatten(), layers.Dense(7)]
    model = keras.Sequential([keras.Input((28, 28, 1)), *stack])
    as_trained(*body)
    zero(body[0], outputs=range(8))
    zero(body[1], inputs=range(8))
    body[0].bias.assign(np.where(np.arange(32) < 8, -1, body[0].bias))
    model.save(tmp_path / "m.keras")
    flags = [f"--initial_model={tmp_path / 'm.keras'}", f"--output_dir={tmp_path / 'run'}"]
    flags += ["--method=dense", "--max_examples=256", "--epochs=1", "--learning_rate=1e-9"]
    assert main(flags) == 0 and "fitted the new head" in capsys.readouterr().out
    logs = json.loads((tmp_path / "run" / "run.json").read_text())["epochs"][-1]["logs"]
    assert logs["flops_ratio"] == 1 and logs["val_accuracy"] > 0.5
