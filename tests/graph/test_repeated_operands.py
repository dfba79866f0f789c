"""A call that gets one tensor twice is read like one that gets the tensor and a copy of it."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_prunetrain import PruneTrainCallback, analyze
from tests.saving import ways_out

X = np.random.default_rng(0).random((32, 6, 4), "float32")


class Gated(keras.Layer):
    def call(self, values, gate):
        return values * ops.sigmoid(gate)


def nested(a, b):
    inputs = [keras.Input(a.shape[1:]) for _ in range(2)]
    return keras.Model(inputs, layers.Dense(8)(inputs[0]) * layers.Dense(8)(inputs[1]))([a, b])


def two_states(a, b):
    first = ops.mean(a, 1)
    states = [first, first if a is b else ops.mean(b, 1)]
    return layers.LSTM(32, return_sequences=True)(a, initial_state=states)


CALLS = {
    "attention": lambda a, b: layers.MultiHeadAttention(4, 8)(a, b),
    "attention_by_name": lambda a, b: layers.MultiHeadAttention(4, 8)(value=b, query=a, key=a),
    "grouped_attention": lambda a, b: layers.GroupQueryAttention(8, 4, 2)(a, b, b),
    "additive_attention": lambda a, b: layers.AdditiveAttention()([a, b]),
    "add": lambda a, b: layers.Add()([a, b]),
    "product": lambda a, b: a * b,
    "concatenate": lambda a, b: layers.Concatenate()([a, b]),
    "own_layer": lambda a, b: Gated()(values=a, gate=b),
    "nested": nested,
    "two_states": two_states,
}


def network(call, second=lambda x: x):
    x = layers.Dense(32, name="stem")(inputs := keras.Input(X.shape[1:]))
    return keras.Model(inputs, layers.Dense(2)(ops.mean(call(x, second(x)), 1)))


@pytest.mark.parametrize("name", CALLS)
def test_its_channels_are_free(name):
    twice, copied = (analyze(network(CALLS[name], f)) for f in (lambda x: x, layers.Identity()))
    assert "stem" not in twice.protected
    assert (twice.flops, twice.prunable_share) == (copied.flops, copied.prunable_share)


def test_a_tensor_that_is_also_the_mask_keeps_its_channels():
    def masked(a, b):
        keys = layers.ZeroPadding1D(13)(b)
        return layers.MultiHeadAttention(4, 8)(a, keys, attention_mask=a)

    assert "as a mask" in analyze(network(masked)).protected["stem"]


@pytest.mark.parametrize("name", ["attention_by_name", "grouped_attention"])
def test_self_attention_gets_narrower_and_comes_back(name, tmp_path):
    (model := network(CALLS[name])).compile("adam", "mse")
    model.fit(X, X[:, 0, :2], 4, callbacks=[PruneTrainCallback(target_flops=0.3)], verbose=0)
    assert model.get_layer("stem").units < 32
    for way in (ways_out.keras_file, ways_out.weights_file):
        ways_out.assert_same(way(model, lambda: network(CALLS[name]), tmp_path)(X), model(X))
