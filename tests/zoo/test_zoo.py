"""Every model of the zoo trains to half its FLOPs, comes back by every way out, and works with
every public function."""

import keras
import numpy as np
import pytest

from keras_prunetrain import PruneTrainCallback
from tests.helpers import finish, served, start
from tests.saving import ways_out
from tests.saving.ways_out import assert_comes_back, assert_same
from tests.zoo import convolutional, tasks, text, trainers, transformers, uses  # noqa: F401
from tests.zoo.registry import ZOO

QUICK = ("block_layers", "GAN")


def train(model, data):
    with uses.strictly():
        callback = PruneTrainCallback()
        history = model.fit(*data, batch_size=8, epochs=3, verbose=0, callbacks=[callback]).history
    assert all(np.isfinite(values).all() for values in history.values())
    assert history["flops_ratio"][-1] <= 0.5
    return callback


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in ZOO]
)
def test_zoo(name, tmp_path, monkeypatch):
    uses.use_fast_clock(monkeypatch)
    # Every further share would go the same way, at the price of two traces.
    monkeypatch.setattr("keras_prunetrain.moves.max_drop.CURVE", (0.5,))
    entry = ZOO[name]
    model, data = entry.compiled(), entry.data()
    uses.assert_is_described(model, train(model, data), tmp_path)
    x, network = data[0][:4], entry.served(model)
    expected = network(x)

    def outputs(whole):
        return entry.served(whole)(x)

    def dense():
        (whole := entry.compiled()).run_eagerly = True  # One step doesn't repay a trace.
        whole.fit(*data, batch_size=32, verbose=0)
        return whole

    returned = assert_comes_back(model, entry.make, outputs, tmp_path, ways_out.FILES, dense)
    assert {"keras_file", "weights_file", "pickled", "deep_copy"} <= set(returned)
    if network is not model:
        assert_same(ways_out.keras_file(network, None, tmp_path)(x), expected)
    signature = [keras.InputSpec(shape=(None, *x.shape[1:]), dtype=x.dtype.name)]
    network.export(tmp_path / "export", verbose=False, input_signature=signature)
    assert_same(served(tmp_path / "export", x), expected)
    if hasattr(model, "token_by_token"):
        for each in (model, *returned.values()):
            assert_same(each.token_by_token(x), expected)

    uses.assert_is_copied(network, x, tmp_path)
    # Its teacher has random weights, so the whole looks untrained.
    options = {"pretrained": True} if name == "Distiller" else {}
    uses.assert_meets_further_budgets(model, data, tmp_path, entry.targets is not None, **options)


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
