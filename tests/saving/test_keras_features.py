"""What Keras does with a dense model's weights, it does with a pruned one's."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import PruneTrainCallback

X, Y = np.random.default_rng(0).random((32, 8), "float32"), np.arange(32) % 4


def network(*head, width=64):
    body = [layers.Dense(width, "relu", name=name) for name in ("first", "second")]
    return keras.Sequential([keras.Input((8,)), *body, *map(layers.Dense, head)])


def pruned(*callbacks, epochs=1):
    (model := network(4)).compile("sgd", keras.losses.SparseCategoricalCrossentropy(True))
    model.fit(X, Y, 8, epochs, verbose=0, callbacks=[PruneTrainCallback(), *callbacks])
    return model


@pytest.fixture(scope="module")
def model():
    keras.config.set_dtype_policy("float32")
    return pruned()


def test_the_weights_are_a_tree(model):
    weights = model.get_weights()
    assert type(weights) is list and len(keras.tree.flatten(weights)) == 6
    model.set_weights(keras.tree.map_structure(lambda x: 2 * x, weights))
    np.testing.assert_array_equal(model.get_weights()[0], 2 * weights[0])


@pytest.mark.filterwarnings("ignore:A total of", "ignore:Skipping")
@pytest.mark.parametrize("name", ["a.weights.h5", "a.keras"])
def test_a_pruned_body_loads_under_a_new_head(model, name, tmp_path):
    (model.save_weights if "weights" in name else model.save)(path := tmp_path / name)
    new = network(7)
    for _ in range(2):
        new.load_weights(path, skip_mismatch=True)
        assert new(X).shape == (32, 7)
        for own, stored in zip(new.get_weights()[:4], model.get_weights(), strict=False):
            np.testing.assert_array_equal(own, stored)
    other = network(7, width=80)
    with pytest.raises(ValueError, match="in more than its last layers"):
        other.load_weights(path, skip_mismatch=True)
    assert other.get_layer("second").units == 80


def test_orbax_keeps_the_best_of_the_pruned_networks(tmp_path):
    pytest.importorskip("orbax.checkpoint")
    worsening = keras.callbacks.LambdaCallback(on_epoch_end=lambda n, logs: logs.update(val_x=n))
    saver = keras.callbacks.OrbaxCheckpoint(tmp_path, "val_x", save_best_only=True, mode="min")
    model = pruned(worsening, saver, epochs=16)
    assert keras.models.load_model(tmp_path).count_params() == model.count_params()
