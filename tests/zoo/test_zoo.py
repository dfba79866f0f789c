"""Every model of the zoo trains to half its FLOPs, saves, reloads and exports."""

import warnings

import keras
import numpy as np
import pytest

from keras_prunetrain import PruneTrainCallback, analyze, load_weights
from tests.helpers import finish, served, start
from tests.zoo import convolutional, tasks, trainers, transformers  # noqa: F401
from tests.zoo.registry import ZOO

QUICK = ("block_layers", "GAN")


def train(model, data):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="keras_prunetrain")
        warnings.filterwarnings("error", "Gradients do not exist")
        callback = PruneTrainCallback()
        history = model.fit(*data, batch_size=8, epochs=3, verbose=0, callbacks=[callback]).history
    assert all(np.isfinite(values).all() for values in history.values())
    assert history["flops_ratio"][-1] <= 0.5
    return callback


def assert_same(outputs, expected):
    np.testing.assert_allclose(outputs, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in ZOO]
)
def test_zoo(name, tmp_path):
    entry = ZOO[name]
    model, data = entry.compiled(), entry.data()
    log = train(model, data).run_log
    assert analyze(model).flops == log["epochs"][-1]["cost"]["flops"]
    x, network = data[0][:4], entry.served(model)
    expected = network(x)

    model.save(tmp_path / "model.keras")
    assert_same(entry.served(keras.models.load_model(tmp_path / "model.keras"))(x), expected)
    network.save(tmp_path / "network.keras")
    assert_same(keras.models.load_model(tmp_path / "network.keras")(x), expected)
    model.save_weights(tmp_path / "model.weights.h5")
    assert_same(
        entry.served(load_weights(entry.make(), tmp_path / "model.weights.h5"))(x), expected
    )
    signature = [keras.InputSpec(shape=(None, *x.shape[1:]), dtype=x.dtype.name)]
    network.export(tmp_path / "export", verbose=False, input_signature=signature)
    assert_same(served(tmp_path / "export", x), expected)


def test_the_zoo_is_as_large_as_the_docs_say():
    assert len(ZOO) >= 30


@pytest.mark.slow
def test_a_subclassed_model_comes_back_in_a_new_process(tmp_path):
    entry = ZOO["ResNet"]
    model, data = entry.compiled(), entry.data()
    train(model, data)
    model.save(tmp_path / "model.keras")
    model.save_weights(tmp_path / "model.weights.h5")
    np.savez(tmp_path / "data.npz", x=data[0], y=model(data[0]))
    code = """
import keras, keras_prunetrain, numpy as np, tensorflow as tf
from tests.zoo.convolutional import ResNet
x, y = np.load("data.npz").values()
model = keras.models.load_model("model.keras")
for again in (model, keras_prunetrain.load_weights(ResNet(), "model.weights.h5")):
    assert type(again) is ResNet
    np.testing.assert_allclose(again(x), y, atol=1e-5)
model.export("export", verbose=False)
exported = tf.saved_model.load("export")
np.testing.assert_allclose(exported.serve(x), y, atol=1e-5)
model.fit(x, y, verbose=0)
model.save("twice.keras")
np.testing.assert_allclose(keras.models.load_model("twice.keras")(x), model(x), atol=1e-5)
"""
    finish(start("-c", code, cwd=tmp_path))


def test_a_keras_hub_backbone(tmp_path):
    hub = pytest.importorskip("keras_hub")
    sizes = {"num_layers": 2, "num_heads": 4, "hidden_dim": 32, "mlp_dim": 64}
    config = hub.models.ViTBackbone(image_shape=(8, 8, 3), patch_size=2, **sizes).get_config()
    backbone = hub.models.ViTBackbone.from_config(config)
    images = keras.Input((8, 8, 3))
    model = keras.Model(images, keras.layers.Dense(3)(backbone(images)[:, 0]))
    model.compile("adam", "mse")
    x, y = ZOO["ViT"].data()
    train(model, (x, y))
    model.save(tmp_path / "model.keras")
    assert_same(keras.models.load_model(tmp_path / "model.keras")(x), model(x))
    model.export(tmp_path / "export", verbose=False)
    assert_same(served(tmp_path / "export", x), model(x))
