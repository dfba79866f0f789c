import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_prunetrain import analyze, prune, register_rule
from tests.helpers import assert_same_weights, chain, images, kill, residual, zero

X, Y = images(8)


def test_dead_means_under_the_threshold_in_writer_and_reader():
    model = kill(chain(), [0, 1])
    for name in "ab":
        model.get_layer(name).kernel.assign_add(np.full(model.get_layer(name).kernel.shape, 9e-5))
    zero(model.get_layer("a"), outputs=[2])
    zero(model.get_layer("b"), inputs=[3])
    assert prune(model).get_layer("a").filters == 30
    assert prune(model, threshold=1e-5).get_layer("a").filters == 32


def test_nan_is_not_dead():
    model = kill(chain(), [0, 1])
    kernel = model.get_layer("a").kernel.numpy()
    kernel[..., 0] = np.nan
    model.get_layer("a").kernel.assign(kernel)
    assert prune(model).get_layer("a").filters == 31


@pytest.mark.parametrize("dead, round_to, width", [(11, 8, 24), (7, 8, 32), (32, 8, 8), (32, 1, 1)])
def test_widths_are_aligned_and_a_chain_keeps_a_minimum(dead, round_to, width):
    model = kill(chain(), range(dead))
    pruned = prune(model, round_to=round_to)
    assert pruned.get_layer("a").filters == width
    np.testing.assert_allclose(pruned(X), model(X), atol=1e-5)


def test_a_constant_that_differs_at_the_border_keeps_its_branch():
    model = residual()
    zero(model.get_layer("in1"), outputs=range(32))
    model.get_layer("in1").bias.assign(np.ones(32))
    pruned = prune(model)
    assert isinstance(pruned.get_layer("add1"), layers.Add)
    np.testing.assert_allclose(pruned(X), model(X), atol=1e-5)


def test_an_add_of_three_keeps_its_other_two():
    inputs = keras.Input((6, 6, 3))
    x = layers.Conv2D(4, 1)(inputs)
    empty = layers.Conv2D(4, 1, kernel_initializer="zeros", bias_initializer="ones", name="empty")
    model = keras.Model(inputs, layers.Add(name="add")([x, empty(x), layers.Conv2D(4, 1)(x)]))
    pruned = prune(model)
    assert "empty" not in [layer.name for layer in pruned.layers]
    np.testing.assert_allclose(pruned(X), model(X), atol=1e-5)


def test_training_the_result_leaves_the_argument_alone():
    model = kill(chain("adam", norm=True), [0])
    model.train_on_batch(X, Y)
    kill(model, [0])
    before = [v.numpy() for v in model.variables + model.optimizer.variables]
    prune(model).train_on_batch(X, Y)
    assert_same_weights(before, [v.numpy() for v in model.variables + model.optimizer.variables])


def test_unregistered_regularizers_and_array_initializers_survive():
    def penalty(w):
        return keras.ops.sum(w * w)

    bias = keras.initializers.Constant(np.arange(4.0))
    first = layers.Dense(4, kernel_regularizer=penalty, bias_initializer=bias, name="a")
    model = kill(keras.Sequential([keras.Input((3,)), first, layers.Dense(2, name="b")]), [1])
    pruned = prune(model)
    assert pruned.get_layer("a").bias.numpy().tolist() == [0, 2, 3]
    np.testing.assert_allclose(pruned.losses, model.losses, rtol=1e-6)


def test_exclusion_by_name_and_pattern():
    model = kill(chain(), [0])
    assert prune(model, exclude=["[a]"]).get_layer("a").filters == 32
    assert "excluded" in analyze(model, exclude=["a"]).protected["a"]
    with pytest.raises(ValueError, match="matches no layer.*'typo'"):
        prune(model, exclude=["typo"])


def test_registered_rules():
    class Scale(keras.Layer):
        def build(self, shape):
            self.gamma = self.add_weight(shape[-1:], "random_normal")

        def call(self, x):
            return tf.cond(tf.reduce_any(x != 0), lambda: x * self.gamma, lambda: x)

    class Doubled(layers.Conv2D):
        def call(self, x):
            return 2 * super().call(x)

    stack = [
        keras.Input((6, 6, 3)),
        Doubled(4, 1, name="a"),
        Scale(),
        layers.Conv2D(2, 1, name="b"),
    ]
    model = kill(keras.Sequential(stack), [1])
    assert prune(model).get_layer("a").filters == 4
    register_rule(Doubled, like=layers.Conv2D)
    register_rule(Scale, weights={"beta": 0})
    with pytest.raises(ValueError, match="expects `beta`"):
        prune(model)
    register_rule(Scale, weights={"gamma": 0})
    pruned = prune(model)
    assert pruned.get_layer("a").filters == 3
    np.testing.assert_allclose(pruned(X), model(X), atol=1e-6)


def test_spatial_operations_are_followed():
    inputs = keras.Input((6, 6, 3))
    x = keras.ops.clip(layers.Conv2D(4, 1, name="a")(inputs)[:, ::2, 1:], -1, 1)
    x = keras.ops.squeeze(keras.ops.expand_dims(layers.Resizing(4, 4)(x), 1), 1)
    x = keras.activations.relu(x, negative_slope=0.1, max_value=0.5)
    x = layers.Dropout(0.5, noise_shape=(None, 1, 1, 4))(x)
    model = kill(keras.Model(inputs, layers.Conv2D(2, 1, name="b")(x)), [1])
    pruned = prune(model)
    assert pruned.get_layer("a").filters == 3
    assert pruned(X, training=True).shape == model(X).shape
    np.testing.assert_allclose(pruned(X), model(X), atol=1e-6)


def test_a_vector_reshaped_into_a_map():
    stack = [layers.Dense(12, name="a"), layers.Reshape((2, 2, 3)), layers.Conv2D(2, 1, name="b")]
    model = keras.Sequential([keras.Input((5,)), *stack])
    zero(stack[0], outputs=[1, 4, 7, 10, 0])
    zero(stack[2], inputs=[0, 1])
    pruned = prune(model)
    assert pruned.get_layer("a").units == 8
    np.testing.assert_allclose(pruned(np.ones((1, 5))), model(np.ones((1, 5))), atol=1e-6)


@pytest.mark.slow
def test_a_thousand_layers():
    limit = sys.getrecursionlimit()
    x = inputs = keras.Input((3,))
    for index in range(600):
        x = layers.ReLU()(layers.Dense(3, name=f"d{index}")(x))
    sys.setrecursionlimit(limit + 2000)  # Keras itself needs this to make the model.
    try:
        model = keras.Model(inputs, x)
    finally:
        sys.setrecursionlimit(limit)
    assert prune(kill(model, [0], "d0", "d1")).get_layer("d0").units == 2
    assert sys.getrecursionlimit() == limit


@pytest.mark.parametrize(
    "amplifier",
    [
        lambda: layers.BatchNormalization(momentum=0.0, epsilon=1e-5),
        lambda: layers.LayerNormalization(epsilon=1e-7),
        lambda: layers.Normalization(mean=0.0, variance=1e-6),
        lambda: layers.Rescaling(1e3),
        lambda: lambda x: x / 1e-3,
    ],
    ids=["batch norm", "layer norm", "Normalization", "Rescaling", "division"],
)
@pytest.mark.parametrize("shortcut", [True, False])
def test_a_tiny_kernel_that_is_scaled_up_again_stays(amplifier, shortcut):
    inputs, tiny = keras.Input((6, 6, 3)), layers.Conv2D(4, 3, padding="same", use_bias=False)
    x = layers.Conv2D(4, 1, bias_initializer="ones", name="a")(inputs)
    y = amplifier()(tiny(x))
    model = keras.Model(inputs, layers.Conv2D(2, 1)(x + y if shortcut else y))
    tiny.kernel.assign(np.random.uniform(-9e-5, 9e-5, tiny.kernel.shape))
    zero(model.get_layer("a"), outputs=[0, 1])
    model(X, training=True)
    np.testing.assert_allclose(prune(model)(X), model(X), atol=1e-5)
