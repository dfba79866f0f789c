"""Networks that other people wrote, under the bare callback."""

import json
from functools import partial

import keras
import numpy as np
import pytest
from keras import layers
from keras.src.applications.convnext import ConvNeXt
from keras.src.applications.densenet import DenseNet
from keras.src.applications.inception_resnet_v2 import inception_resnet_block
from keras.src.applications.nasnet import NASNet

from keras_prunetrain import PruneTrainCallback, analyze
from tests.helpers import LOSS, served

FAMILIES = {
    "ConvNeXtTiny": 32,
    "DenseNet121": 32,
    "EfficientNetB0": 32,
    "EfficientNetV2B0": 32,
    "InceptionResNetV2": 75,
    "InceptionV3": 75,
    "MobileNet": 32,
    "MobileNetV2": 32,
    "MobileNetV3Small": 32,
    "NASNetMobile": 32,
    "ResNet50": 32,
    "ResNet50V2": 32,
    "VGG16": 32,
    "Xception": 71,
}


def inception_resnet(weights, input_shape, classes, classifier_activation):
    inputs = keras.Input(input_shape)
    x = layers.Conv2D(64, 3, 4)(inputs)
    for kind in ("block35", "block17", "block8"):
        x = inception_resnet_block(x, 0.2, kind, 1)
    return keras.Model(inputs, layers.Dense(classes)(layers.GlobalAveragePooling2D()(x)))


# The deepest, with each kind of block but without its many repeats.
SHALLOW = {
    "ConvNeXtTiny": partial(ConvNeXt, [1] * 4, [96, 192, 384, 768]),
    "DenseNet121": partial(DenseNet, [2] * 4),
    "InceptionResNetV2": inception_resnet,
    "NASNetMobile": partial(
        NASNet, penultimate_filters=1056, num_blocks=1, stem_block_filters=32, skip_reduction=False
    ),
}


def check(model, size, folder, labels=(4,)):
    rng = np.random.default_rng(0)
    x, y = rng.random((4, size, size, 3), "float32"), rng.integers(0, 3, labels)
    model.compile(keras.optimizers.SGD(1e-4), LOSS)
    share = analyze(model).prunable_share
    logs = model.fit(
        x, y, 2, epochs=2, callbacks=[PruneTrainCallback(interval=1)], verbose=0
    ).history
    print(f"\n{model.name}: prunable {share:.3f}, reached {logs['flops_ratio'][-1]:.3f}")
    assert logs["flops_ratio"][-1] <= 0.5 and np.isfinite(logs["loss"]).all()

    expected = model(x)
    model.save(folder / "model.keras")
    loaded = keras.models.load_model(folder / "model.keras", compile=False)
    np.testing.assert_allclose(loaded(x), expected, atol=1e-4, rtol=1e-4)
    model.export(folder / "export", verbose=False)
    np.testing.assert_allclose(served(folder / "export", x), expected, atol=1e-3, rtol=1e-3)
    return share


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_keras_applications(name, tmp_path):
    size = FAMILIES[name]
    make = SHALLOW.get(name) or getattr(keras.applications, name)
    model = make(weights=None, input_shape=(size, size, 3), classes=3, classifier_activation=None)
    assert check(model, size, tmp_path) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_convnexts_own_layers_shrink_and_its_blocks_can_go(tmp_path):
    options = {"weights": None, "input_shape": (32, 32, 3), "include_top": False, "pooling": "avg"}
    base = ConvNeXt([1] * 4, [32] * 4, 0.1, 0.5, **options)
    model = keras.Model(base.input, layers.Dense(3)(base.output))
    assert len(analyze(model).branches) == 4
    assert check(model, 32, tmp_path) == pytest.approx(1, abs=1e-3)
    assert "prunetrain" not in json.dumps(keras.saving.serialize_keras_object(model))


def test_unet(tmp_path):
    x = inputs = keras.Input((None, None, 3))
    skips = []
    for width in (16, 32):
        skips.append(x := layers.Conv2D(width, 3, padding="same", activation="relu")(x))
        x = layers.MaxPooling2D()(x)
    x = layers.Conv2D(64, 3, padding="same", activation="relu")(x)
    for skip in skips[::-1]:
        x = layers.Conv2DTranspose(skip.shape[-1], 2, strides=2)(x)
        x = layers.Conv2D(skip.shape[-1], 3, padding="same")(layers.Concatenate()([x, skip]))
    check(keras.Model(inputs, layers.Conv2D(3, 1)(x), name="unet"), 8, tmp_path, (4, 8, 8))


# From configs: keras-cv's named aliases download theirs.
BACKBONES = {
    "ResNetV2Backbone": {
        "stackwise_filters": [32, 64],
        "stackwise_blocks": [2, 2],
        "stackwise_strides": [1, 2],
    },
    "MobileNetV3Backbone": {
        "stackwise_expansion": [1, 4.5, 4],
        "stackwise_filters": [16, 24, 24],
        "stackwise_kernel_size": [3, 3, 5],
        "stackwise_stride": [2, 2, 1],
        "stackwise_se_ratio": [None, None, None],
        "stackwise_activation": ["relu", "relu", "hard_swish"],
    },
}


@pytest.mark.cv
@pytest.mark.parametrize("name", BACKBONES)
def test_keras_cv_backbones(name, tmp_path):
    make = getattr(pytest.importorskip("keras_cv").models, name)
    backbone = make(**BACKBONES[name], include_rescaling=True, input_shape=(32, 32, 3))
    stack = [keras.Input((32, 32, 3)), backbone, layers.GlobalAveragePooling2D(), layers.Dense(3)]
    check(keras.Sequential(stack, name=name), 32, tmp_path)
