import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_prunetrain import PruneTrainCallback
from keras_prunetrain.backends.tensorflow.kernels import (
    conv_gradients,
    fast_kernels,
    mobile_kernels,
)
from tests.helpers import LOSS, assert_same_weights, chain, images


def one_pass(layer, x, context, operations):
    """Outputs, gradients and the variables afterwards; the variables are then put back."""
    before = layer.get_weights()
    weights = tf.random.stateless_normal(layer.compute_output_shape(x.shape), (1, 2))

    @tf.function(autograph=False)
    def run():
        with tf.GradientTape() as tape, context([layer]):
            tape.watch(x)
            y = tf.cast(
                layer(x, **({"training": True} if hasattr(layer, "momentum") else {})), "float32"
            )
            loss = tf.reduce_sum(y * weights)
        return [y, *tape.gradient(loss, [x, *layer.trainable_weights])]

    results = [*map(np.array, run()), *layer.get_weights()]
    operations.append({op.type for op in run.get_concrete_function().graph.get_operations()})
    layer.set_weights(before)
    return results


def assert_equivalent(layer, marker, tolerance, height=3):
    x = 3 * tf.random.stateless_normal((4, height, 5, 32), (0, 0)) + 1
    layer.build(x.shape)
    layer.set_weights([np.random.uniform(0.5, 1.5, w.shape) for w in layer.weights])
    operations = []
    fast, stock = (
        one_pass(layer, x, fast_kernels, operations),
        one_pass(layer, x, lambda _: fast_kernels([]), operations),
    )
    assert marker in operations[0] and marker not in operations[1]
    for a, b in zip(fast, stock, strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max())


@pytest.mark.parametrize(
    "arguments", [{}, {"axis": 1}, {"scale": False}, {"center": False}, {"dtype": "mixed_bfloat16"}]
)
def test_fused_batch_norm_is_equivalent(arguments):
    layer = layers.BatchNormalization(momentum=0.5, **arguments)
    assert_equivalent(layer, "FusedBatchNormV3", 2e-2 if "dtype" in arguments else 1e-5)


@pytest.mark.parametrize(
    "size, padding, dtype",
    [
        (3, "same", "mixed_bfloat16"),
        (3, "same", "float32"),
        (3, "valid", "float32"),
        (5, "same", "float32"),
    ],
)
@pytest.mark.parametrize(
    "onednn, side, marker",
    [(True, 3, "Transpose"), (False, 3, "ReverseV2"), (False, 20, "ReverseV2")],
)
def test_convolution_gradients_are_equivalent(
    size, padding, dtype, onednn, side, marker, monkeypatch
):
    monkeypatch.setattr(conv_gradients, "uses_onednn", lambda: onednn)
    layer = layers.Conv2D(8, size, padding=padding, use_bias=False, dtype=dtype)
    tolerance = 1e-5 if dtype == "float32" else 2e-2
    assert_equivalent(layer, marker, tolerance, side)


@pytest.mark.parametrize("padding", ["same", "valid"])
def test_so_is_a_kernels_gradient_tap_by_tap(padding, monkeypatch):
    monkeypatch.setattr(conv_gradients, "uses_onednn", lambda: True)
    monkeypatch.setattr(conv_gradients, "TAPS_CHANNELS", 32)
    layer = layers.Conv2D(8, 3, padding=padding, use_bias=False, dtype="mixed_bfloat16")
    assert_equivalent(layer, "MatMul", 2e-2, 4)


@pytest.mark.parametrize("height", [5, 6])
@pytest.mark.parametrize("padding", ["same", "valid"])
@pytest.mark.parametrize(
    "size, stride, dtype",
    [
        (5, 1, "float32"),
        ((5, 3), 2, "float32"),
        (5, 2, "mixed_bfloat16"),
        (3, 2, "mixed_bfloat16"),
        (1, 2, "mixed_bfloat16"),
    ],
)
def test_depthwise_gradients_are_equivalent(size, stride, dtype, padding, height, monkeypatch):
    monkeypatch.setattr(mobile_kernels, "uses_onednn", lambda: True)
    layer = layers.DepthwiseConv2D(size, stride, padding, activation="relu", dtype=dtype)
    tolerance = 1e-5 if dtype == "float32" else 3e-2
    assert_equivalent(layer, "IdentityN", tolerance, height)


def test_a_pointwise_convolution_is_a_matrix_product(monkeypatch):
    monkeypatch.setattr(mobile_kernels, "uses_onednn", lambda: True)
    assert_equivalent(layers.Conv2D(8, 1), "MatMul", 1e-5)


def test_a_frozen_batch_norm_uses_its_statistics():
    layer, x = layers.BatchNormalization(trainable=False), tf.ones((2, 2, 2, 2))
    with fast_kernels([layer]):
        np.testing.assert_allclose(layer(x, training=True), x, atol=1e-3)


@pytest.mark.parametrize("fast_step", [True, False])
def test_the_switch(fast_step, monkeypatch):
    calls, fused = [], tf.raw_ops.FusedBatchNormV3
    monkeypatch.setattr(tf.raw_ops, "FusedBatchNormV3", lambda **k: calls.append(1) or fused(**k))
    model = chain(norm=True)
    model.fit(*images(), callbacks=[PruneTrainCallback(fast_step=fast_step)], verbose=0)
    assert bool(calls) == fast_step and "call" not in vars(model.get_layer("norm"))


def test_a_kernel_that_cannot_be_traced_gives_way_to_the_stock_one(monkeypatch):
    def weights(**options):
        keras.utils.set_random_seed(0)
        model = chain(norm=True)
        model.fit(*images(), batch_size=8, callbacks=[PruneTrainCallback(**options)], verbose=0)
        return model.get_weights()

    monkeypatch.setattr(tf.raw_ops, "FusedBatchNormV3", lambda **_: 1 / 0)
    with pytest.warns(UserWarning, match="fast kernels are off.*ZeroDivisionError") as caught:
        fallen_back = weights()
    assert sum("fast kernels" in str(warning.message) for warning in caught) == 1
    assert_same_weights(fallen_back, weights(fast_step=False), atol=1e-5)
    assert fallen_back[0].shape[-1] < 32


def test_an_error_of_the_models_own_is_not_put_down_to_the_kernels(recwarn):
    (model := chain()).compile("sgd", lambda y, outputs: tf.reduce_sum(outputs) / unknown(outputs))

    def unknown(outputs):
        return 1 / 0 if model.optimizer.built else 1.0

    with pytest.raises(ZeroDivisionError):
        model.fit(*images(), batch_size=8, callbacks=[PruneTrainCallback()], verbose=0)
    assert not any("fast kernels" in str(warning.message) for warning in recwarn)


def test_the_variance_of_values_with_a_large_mean_is_right_under_xla():
    x, y = images(32)
    x, norm = 101_325 + 20 * x, layers.BatchNormalization(momentum=0.0)
    model = keras.Sequential([keras.Input((6, 6, 3)), norm, chain()])
    model.compile("sgd", LOSS, jit_compile=True)
    model.fit(x, y, callbacks=[PruneTrainCallback()], verbose=0)
    np.testing.assert_allclose(norm.moving_variance, x.astype(float).var((0, 1, 2)), rtol=0.05)


def test_the_variance_of_one_value_is_zero_even_where_the_kernel_gives_nan(monkeypatch):
    def as_cudnn(fused=tf.raw_ops.FusedBatchNormV3, **arguments):
        outputs, mean, variance, *rest = fused(**arguments)
        return outputs, mean, variance * np.nan, *rest

    monkeypatch.setattr(tf.raw_ops, "FusedBatchNormV3", as_cudnn)
    layer = layers.BatchNormalization(momentum=0.0)
    with fast_kernels([layer]):
        layer(tf.ones((1, 1, 1, 16)), training=True)
    assert not layer.moving_variance.numpy().any()


@pytest.mark.parametrize(("filters", "size", "stride"), [(8, 5, 2), (8, 3, 1), (16, 3, 2)])
def test_one_group_for_each_channel_runs_as_depthwise(filters, size, stride):
    layer = keras.layers.Conv2D(filters, size, stride, "same", groups=8)
    layer.build((x := tf.random.normal((2, 7, 7, 8))).shape)

    def results():
        with tf.GradientTape() as tape:
            tape.watch(x)
            loss = tf.reduce_sum(tf.sin(outputs := layer(x)))
        return outputs, *tape.gradient(loss, [x, layer.kernel])

    expected = results()
    with fast_kernels([layer]):
        fast = tf.function(results, autograph=False).get_concrete_function()
    assert "DepthwiseConv2dNative" in {operation.type for operation in fast.graph.get_operations()}
    for got, wanted in zip(fast(), expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-4)
