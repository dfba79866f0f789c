import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_prunetrain.backends.tensorflow.kernels import fast_kernels, winograd, workspace
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.policy.memory import Memory


@pytest.fixture(autouse=True)
def onednn(monkeypatch):
    monkeypatch.setattr(winograd, "uses_onednn", lambda: True)
    monkeypatch.setattr(winograd, "cpu_features", lambda: {"avx2"})


def results(convolve, x, kernel):
    """The outputs, both gradients, and the gradient of one of those."""
    with tf.GradientTape() as outer:
        outer.watch(kernel)
        with tf.GradientTape() as tape:
            tape.watch([x, kernel])
            loss = tf.reduce_sum(tf.sin(outputs := convolve(x, kernel)))
        gradients = tape.gradient(loss, [x, kernel])
        penalty = tf.reduce_sum(gradients[0] ** 2)
    return outputs, *gradients, outer.gradient(penalty, kernel)


@pytest.mark.parametrize("size", [(2, 2), (2, 3), (4, 4), (5, 2), (6, 7), (8, 8), (9, 14), (64, 3)])
def test_outputs_and_gradients_are_the_stock_ones(size):
    x, kernel = tf.random.normal((3, *size, 5)), tf.random.normal((3, 3, 5, 7), stddev=0.1)
    stock = results(lambda x, k: tf.nn.conv2d(x, k, 1, "SAME"), x, kernel)
    for got, wanted in zip(results(winograd.convolve, x, kernel), stock, strict=True):
        np.testing.assert_allclose(got, wanted, atol=3e-5 * np.abs(wanted).max(), strict=True)


def test_a_silenced_channel_adds_exactly_nothing():
    x, kernel = tf.random.normal((2, 7, 7, 3)), tf.random.normal((3, 3, 3, 4)) * [[0], [1], [1]]
    outputs = [winograd.convolve(x * [scale, 1, 1], kernel) for scale in (1, 1000)]
    np.testing.assert_array_equal(*outputs)


@pytest.mark.parametrize(
    ("is_used", "shape", "arguments", "step"),
    [
        (True, (8, 8, 64), {}, {}),
        (True, (7, 5, 64), {"activation": "relu"}, {}),
        (False, (8, 8, 16), {}, {}),
        (False, (1, 1, 64), {}, {}),
        (False, (65, 8, 64), {}, {}),
        (False, (None, 8, 64), {}, {}),
        (False, (8, 8, 64), {"padding": "valid"}, {}),
        (False, (8, 8, 64), {"strides": 2}, {}),
        (False, (8, 8, 64), {"dilation_rate": 2}, {}),
        (False, (8, 8, 64), {"dtype": "mixed_bfloat16"}, {}),
        (True, (8, 8, 256), {"dtype": "mixed_bfloat16"}, {}),
        (False, (7, 7, 256), {"dtype": "mixed_bfloat16"}, {}),
        (False, (4, 4, 256), {"dtype": "mixed_bfloat16"}, {}),
        (False, (8, 8, 256), {"dtype": "mixed_float16"}, {}),
        (False, (8, 8, 64), {}, {"batch_size": 4}),
        (False, (8, 8, 64), {}, {"jit_compile": True}),
    ],
)
def test_only_layers_that_gain_use_it(is_used, shape, arguments, step):
    layer = layers.Conv2D(max(shape[-1], 64), 3, **{"padding": "same", **arguments})
    layer.build((None, *shape))
    with fast_kernels([layer], **{"batch_size": 32, **step}):
        function = tf.function(lambda x: layer(x), autograph=False)
        traced = function.get_concrete_function(tf.TensorSpec((None, *shape)))
    assert ("Conv2D" not in {op.type for op in traced.graph.get_operations()}) == is_used
    assert traced.structured_outputs.shape == layer.compute_output_shape((None, *shape))
    assert "convolution_op" not in vars(layer)


@pytest.mark.parametrize(
    ("onednn", "features", "widths"),
    [
        (True, {"avx2"}, [64, 128]),
        (True, {"avx2", "avx512f"}, [128]),
        (True, {}, []),
        (False, {"avx2"}, []),
    ],
)
def test_which_widths_gain_depends_on_the_processor(onednn, features, widths, monkeypatch):
    monkeypatch.setattr(winograd, "uses_onednn", lambda: onednn)
    monkeypatch.setattr(winograd, "cpu_features", lambda: features)
    assert [width for width in (32, 64, 128) if width >= winograd.min_width("float32")] == widths


def test_bfloat16_stays_with_a_processor_that_has_matrix_units(monkeypatch):
    assert winograd.min_width("bfloat16") == 256
    monkeypatch.setattr(winograd, "cpu_features", lambda: {"avx2", "amx_bf16"})
    assert winograd.min_width("bfloat16") == np.inf


def test_the_batch_grows_less_where_the_workspace_stays():
    def network(thin):
        inputs = layers.Input((16, 16, 3))
        x = layers.Conv2D(64, 3, padding="same")(layers.Conv2D(64, 1)(inputs))
        model = keras.Model(inputs, layers.Conv2D(8, 1)(layers.Conv2D(thin, 1)(x)))
        model.compile("sgd", jit_compile=False)
        return ChannelGraph(model)

    def room(own):
        graphs = [network(512)]
        memory = Memory(graphs[0].model, None, Cost.of(graphs[0]), 32, lambda n: own(graphs[-1], n))
        graphs.append(network(8))
        return memory.room(Cost.of(graphs[-1]))

    assert workspace(network(8), 32) == 4 * 2.25 * 16 * 16 * 64 * (1 + winograd.PASSING_COPIES)
    assert 32 < room(workspace) < 0.6 * room(lambda graph, size: 0)
