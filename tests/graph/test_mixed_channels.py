"""Reductions over channels, normalized kernels and recurrent units lose channels exactly."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from keras_prunetrain import PruneTrainCallback, analyze
from keras_prunetrain.backends import as_silenced, silence
from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.surgery.architecture import Architecture
from tests.helpers import LOSS

register = keras.saving.register_keras_serializable("mixed_channels")
IMAGE, CLIP, SERIES = (6, 6, 3), (2, 5, 5, 3), (4, 3)


@register
class Gate(layers.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.conv = layers.Conv2D(1, 3, padding="same", activation="sigmoid")

    def call(self, x):
        pooled = [f(x, -1, keepdims=True) for f in (tf.reduce_mean, tf.reduce_max, tf.reduce_min)]
        return x * self.conv(tf.concat(pooled, -1))


@register
class OwnNorm(layers.Layer):
    def build(self, shape):
        self.gain = self.add_weight((shape[-1],), "ones")

    def call(self, x):
        mean, variance = ops.moments(x, [3], keepdims=True)
        return self.gain * (x - mean) * ops.rsqrt(variance + 1e-3)


@register
class Standardized(layers.Conv2D):
    def convolution_op(self, inputs, kernel):
        mean, variance = ops.moments(kernel, (0, 1, 2), keepdims=True)
        return super().convolution_op(inputs, 0.1 * (kernel - mean) * ops.rsqrt(variance + 1e-5))


@register
class UnitDense(layers.Layer):
    def build(self, shape):
        self.direction = self.add_weight((shape[-1], 32), "glorot_uniform")
        self.length = self.add_weight((32,), "ones")

    def call(self, x):
        return x @ (self.length * tf.math.l2_normalize(self.direction, 0))


def gate_of_operations(x):
    pooled = ops.concatenate([ops.mean(x, -1, keepdims=True), ops.max(x, -1, keepdims=True)], -1)
    return x * layers.Conv2D(1, 3, padding="same", activation="sigmoid")(pooled)


def conv():
    return layers.Conv2D(32, 1, activation="tanh")


def with_state(x):
    _, *state = layers.LSTM(32, return_state=True)(x)
    return layers.LSTM(32)(x, initial_state=state)


def pair(kind, mode):
    return layers.Bidirectional(kind(32, return_sequences=True), mode)


NETWORKS = {
    "gate of operations": (IMAGE, lambda: [conv(), gate_of_operations, conv()]),
    "gates in code": (IMAGE, lambda: [conv(), Gate(), conv(), Gate()]),
    "own norm": (IMAGE, lambda: [conv(), OwnNorm(), conv()]),
    "variance": (IMAGE, lambda: [conv(), lambda x: x / (1 + ops.std(x, -1, True)), conv()]),
    "standardized": (IMAGE, lambda: [Standardized(32, 3), layers.ReLU(), Standardized(32, 3)]),
    "unit kernel": ((5,), lambda: [UnitDense(), layers.ReLU(), UnitDense()]),
    "spectral": (IMAGE, lambda: [layers.SpectralNormalization(conv()) for _ in range(2)]),
    "gru, rnn": (SERIES, lambda: [layers.GRU(32, return_sequences=True), layers.SimpleRNN(32)]),
    "pairs": (SERIES, lambda: [pair(layers.LSTM, "concat"), pair(layers.GRU, "sum")]),
    "state": (SERIES, lambda: [layers.Dense(32), with_state]),
    "stateful": (SERIES, lambda: [layers.Dense(32), layers.LSTM(32, stateful=True)]),
    "video": (CLIP, lambda: [layers.ConvLSTM2D(32, 3, return_sequences=x) for x in (True, False)]),
}


def network(name):
    shape, stack = NETWORKS[name]
    x = inputs = keras.Input(shape, batch_size=4 if name == "stateful" else None)
    for layer in stack():
        x = layer(x)
    model = keras.Model(inputs, layers.Dense(3)(layers.Flatten()(x)))
    return model, np.random.default_rng(0).normal(size=(4, *shape)).astype("float32")


def answers(model, x):
    for layer in model.layers:
        if getattr(layer, "stateful", False):
            layer.reset_state()
    return model(x)


@pytest.mark.parametrize("name", NETWORKS)
def test_what_has_faded_goes_without_changing_the_outputs(name, tmp_path):
    model, x = network(name)
    owner, size = Architecture.own(model), model.count_params()
    graph = owner.graph()
    widest = [b for b in graph.with_role("writes") if len(b.ids) >= 32]
    assert len(widest) >= 2 and not any(graph.pinned[b.ids].any() for b in widest)
    plan = Plan.keeping(graph.pinned | (np.arange(graph.size) % 4 > 0))
    silence(switches := Switches(graph), plan)
    with as_silenced(switches, plan):
        expected = answers(model, x)
        if switches.norms:
            traced = tf.function(lambda x: model(x), autograph=False)(x)
            np.testing.assert_allclose(traced, expected, atol=1e-4)
    if switches.norms and name != "unit kernel":  # There, zeros stay zeros anyway.
        assert np.abs(model(x) - expected).max() > 1e-3

    owner.shrink(graph, plan)
    assert model.count_params() < 0.8 * size
    model.save(tmp_path / "model.keras")
    for pruned in (model, keras.models.load_model(tmp_path / "model.keras")):
        np.testing.assert_allclose(answers(pruned, x), expected, atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        *("gates in code", "spectral"),
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("standardized", "pairs", "video")),
    ],
)
def test_the_bare_callback_halves_them(name):
    model, x = network(name)
    model.compile("adam", LOSS)
    arguments = {"batch_size": 2, "epochs": 2, "verbose": 0, "callbacks": [PruneTrainCallback()]}
    logs = model.fit(np.repeat(x, 4, 0), np.arange(16) % 3, **arguments).history
    assert logs["flops_ratio"][-1] <= 0.5 and np.isfinite(logs["loss"]).all()


def test_channels_that_only_a_reduction_reads_stay():
    inputs = keras.Input((5,))
    left, right = (layers.Dense(16, name=name)(inputs) for name in ("left", "right"))
    reasons = analyze(keras.Model(inputs, ops.sum(left * right, -1))).protected
    assert "mixes channels" in reasons["left"] and "mixes channels" in reasons["right"]


def test_analyze_explains_each_kernel_that_keeps_its_channels():
    class Masked(layers.Conv2D):
        def convolution_op(self, inputs, kernel):
            return super().convolution_op(inputs, kernel * np.tri(*kernel.shape[2:], dtype="f"))

    stack = [keras.Input((None, None, 3)), layers.DepthwiseConv2D(3, name="first"), conv()]
    model = keras.Sequential([*stack, Masked(8, 1, name="masked"), layers.Conv2D(3, 1)])
    account = analyze(model, data=np.zeros((2, 12, 10, 3), "float32"))
    assert "input" in account.protected["first"]
    assert any("computes its kernel" in x for k, x in account.protected.items() if "masked" in k)
    assert account.input_shapes == ((12, 10, 3),) and "example of 12x10x3" in str(account)
