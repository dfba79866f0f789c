import gc
import weakref

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_prunetrain import PruneTrainCallback, prune
from keras_prunetrain.internals.journal import overridden
from tests.helpers import chain, images, kill, residual

X, Y = images(32)


class Counting(keras.Model):
    def train_step(self, data):
        return {**super().train_step(data), "mine": 7.0}


class Tempered(keras.Model):
    """Trains a variable that is in none of its layers."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.temperature = self.add_weight((), "ones")

    def compute_loss(self, x, y, y_pred, sample_weight=None, training=True):
        return super().compute_loss(x, y, y_pred * self.temperature)


def test_a_functional_model_keeps_its_train_step():
    model = residual(model_class=Counting)
    history = model.fit(X, Y, epochs=3, callbacks=[PruneTrainCallback()], verbose=0).history
    assert history["mine"] == [7] * 3 and history["flops_ratio"][-1] <= 0.5
    assert prune(model).train_on_batch(X, Y, return_dict=True)["mine"] == 7


@pytest.mark.slow
def test_a_models_own_variable_goes_on_training():
    model = residual("adam", model_class=Tempered)
    model.fit(X, Y, callbacks=[PruneTrainCallback()], verbose=0)
    pruned, before = prune(model), float(model.temperature)
    pruned.train_on_batch(X, Y)
    assert float(pruned.temperature) != float(model.temperature) == before != 1


@pytest.mark.parametrize("make", [chain, residual])
def test_earlier_storage_is_released(make):
    model, seen = make(), []
    watch = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: seen.append([weakref.ref(v.value) for v in model.weights])
    )
    callback = PruneTrainCallback(target_flops=0.2, interval=1)
    model.fit(X, Y, epochs=4, callbacks=[callback, watch], verbose=0)
    gc.collect()
    present = {id(variable.value) for variable in model.weights}
    gone = [reference() is None for reference in seen[0] if id(reference()) not in present]
    assert sum(gone) >= 3 and (all(gone) or make is residual)  # A removed branch can come back.


def test_traced_graphs_are_released():
    def graphs():
        gc.collect()
        return sum(isinstance(item, tf.Graph) for item in gc.get_objects())

    model, counts = chain(), []
    watch = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: counts.append(graphs()))
    callback = PruneTrainCallback(target_flops=0.2, interval=1)
    model.fit(X, Y, epochs=7, callbacks=[callback, watch], verbose=0)
    assert counts[2] <= counts[0]


def test_tensorflow_checkpoints_hold_the_pruned_weights(tmp_path):
    model = residual()
    model.fit(X, Y, callbacks=[PruneTrainCallback()], verbose=0)
    checkpoint, expected = tf.train.Checkpoint(model=model), model(X)
    path = checkpoint.write(str(tmp_path / "checkpoint"))
    model.set_weights([w * 0 for w in model.get_weights()])
    checkpoint.read(path)
    np.testing.assert_array_equal(model(X), expected)


def test_copies_of_unknown_layers_are_independent():
    class Block(keras.Layer):
        def __init__(self, inner):  # A layer as an argument, and no `get_config`.
            super().__init__()
            self.parts = [inner]
            self.scale = self.add_weight((), "ones")

        def call(self, x):
            return self.parts[0](x) * self.scale

    stack = [layers.Dense(4, name="a"), layers.Dense(4, name="b"), Block(layers.Dense(2))]
    model = kill(keras.Sequential([keras.Input((3,)), *stack]), [0])
    pruned, x = prune(model), np.ones((1, 3))
    expected = model(x)
    model.set_weights([w * 0 for w in model.get_weights()])
    assert len(pruned.weights) == len(model.weights)
    np.testing.assert_allclose(pruned(x), expected, atol=1e-6)


def test_overrides_end_with_their_block():
    layer = layers.Dense(2)
    with pytest.raises(RuntimeError), overridden(layer, units=5, call=None):
        assert (layer.units, layer.call) == (5, None)
        raise RuntimeError
    assert layer.units == 2 and "call" not in vars(layer)
    with pytest.raises(AttributeError, match="has no extra"), overridden(layer, units=5, extra=1):
        pass
    assert layer.units == 2
