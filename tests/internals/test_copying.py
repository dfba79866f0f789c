"""A copy takes every attribute but the bookkeeping of Keras and TensorFlow, whatever its name."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_prunetrain import prune, register_rule
from keras_prunetrain.internals.classes import TRACKING
from tests.helpers import chain, images, kill, residual, zero

X = images(4)[0]
# Each is like a name of the bookkeeping.
NAMES = ["_self_attention", "_compiled_block", "_inbound_gate", "nlayers"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["subclassed", "functional"])
def test_a_copy_has_its_own_layer_under_any_name(kind, name):
    class Subclassed(keras.Model):
        def call(self, x):
            return getattr(self, name)(x)

    class Functional(keras.Model):
        pass

    inner = kill(chain(), [0, 1])
    if kind == "functional":
        model = Functional(inputs := keras.Input(X.shape[1:]), inner(inputs))
    else:
        model = Subclassed()
    setattr(model, name, inner)
    expected = model(X)
    copy = prune(model)
    np.testing.assert_allclose(copy(X), expected, atol=1e-5)
    assert getattr(copy, name).get_layer("a").filters == 30 and inner.get_layer("a").filters == 32


@pytest.mark.parametrize("name", NAMES)
def test_an_attribute_lets_go_of_a_removed_layer(name):
    class Functional(keras.Model):
        pass

    model = residual(model_class=Functional)
    setattr(model, name, model.get_layer("out1"))
    for layer in map(model.get_layer, ("in1", "out1")):
        zero(layer, outputs=range(layer.filters))
    smaller = prune(model)
    assert "out1" not in [layer.name for layer in smaller.layers]
    assert getattr(smaller, name) is None


def test_a_registered_layer_works_out_each_attribute_anew():
    class Shifted(keras.Layer):
        def build(self, shape):
            self._self_shift = np.zeros(shape[-1], "float32")

        def call(self, x):
            return x + self._self_shift

    register_rule(Shifted, weights={})
    stack = [layers.Dense(8, name="a"), Shifted(), layers.Dense(2, name="b")]
    model = kill(keras.Sequential([keras.Input(X.shape[1:]), *stack]), [0])
    smaller = prune(model)
    assert smaller.layers[1]._self_shift.shape == (7,)
    np.testing.assert_allclose(smaller(X), model(X), atol=1e-5)


def test_the_list_has_all_that_tensorflow_notes(tmp_path):
    model = chain("adam")
    model.optimizer.build(model.trainable_variables)
    checkpoint = tf.train.Checkpoint(model=model)
    checkpoint.restore(checkpoint.save(tmp_path / "checkpoint"))
    model.export(tmp_path / "export", verbose=False)
    parts = [model, model.optimizer, *model.layers, *model.weights]
    noted = {name for part in parts for name in vars(part) if name.startswith("_self_")}
    assert noted and noted <= TRACKING
