"""What tracing finds in the user's own code."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from keras_prunetrain import analyze
from keras_prunetrain.policy.plan import Prunable
from tests.zoo import convolutional, trainers, transformers  # noqa: F401
from tests.zoo.registry import ZOO


def free_channels(function, width=32):
    """How many outputs of a convolution may go, if `function` lies between it and the next."""
    stack = [layers.Conv2D(width, 1), layers.Lambda(function), layers.Dense(2)]
    graph = Prunable(keras.Sequential([keras.Input((4, 4, 3)), *stack]))
    return len(set(np.compress(~graph.pinned[ids := graph.with_role("writes")[0].ids], ids)))


@pytest.mark.parametrize(
    "function, free",
    [
        (lambda x: tf.reshape(x, [-1, 16, x.shape[-1]]), 32),
        (lambda x: tf.reshape(x, [-1, 16, tf.shape(x)[-1]]), 32),
        (lambda x: tf.reshape(x, [-1, 16, 32]), 0),
        (lambda x: x * x.shape[-1] ** -0.5, 0),
        (lambda x: x * 32**-0.5, 32),
        (lambda x: x + tf.zeros_like(x), 32),
        (lambda x: x + tf.range(32.0), 0),
        (lambda x: x + tf.random.normal(tf.shape(x)), 32),
        (lambda x: x[..., ::2, ::2, :], 32),
        (lambda x: x[:, 0, None], 32),
        (lambda x: x[..., : x.shape[-1] // 2], 16),
        (lambda x: x[..., 16:], 16),
        (lambda x: x[..., 5:], 27),
        (lambda x: x[..., ::2], 16),
        (lambda x: tf.concat(tf.split(x, [8, -1], -1)[::-1], -1), 24),
        (lambda x: tf.nn.space_to_depth(x, 2), 32),
        (lambda x: tf.nn.depth_to_space(x, 2), 8),
        (lambda x: tf.nn.softmax(x, 1), 32),
        (lambda x: tf.nn.softmax(x), 0),
        (lambda x: x - tf.reduce_mean(x, -1, keepdims=True), 32),
        (lambda x: x - tf.reduce_prod(x, -1, keepdims=True), 0),
        (lambda x: tf.nn.relu(x) if x.shape[-1] == 32 else x, 0),
        (lambda x: tf.cond(tf.reduce_sum(x) > 0, lambda: x, lambda: -x), 0),
        (lambda x: tf.stack([x, -x], 1)[:, 1], 32),
    ],
)
def test_channels_are_free_only_where_the_code_follows_their_number(function, free):
    assert free_channels(function) == free


def test_the_reason_names_the_line():
    class Fixed(keras.Layer):
        def call(self, x):
            return ops.reshape(x, (-1, 4 * 16))

    stack = [layers.Conv1D(16, 1, name="conv"), Fixed(), layers.Dense(2)]
    reason = analyze(keras.Sequential([keras.Input((4, 3)), *stack])).protected["conv"]
    assert f"test_tracing.py, line {Fixed.call.__code__.co_firstlineno + 1}" in reason


def test_a_layer_that_cant_be_traced_keeps_its_channels():
    class Eager(keras.Layer):
        def call(self, x):
            return x.numpy()

        def compute_output_shape(self, shape):
            return shape

    stack = [
        layers.Dense(16, name="first"),
        Eager(),
        layers.Dense(16, name="second"),
        layers.Dense(2),
    ]
    protected = analyze(keras.Sequential([keras.Input((3,)), *stack])).protected
    assert "can't be traced" in protected["first"] and "second" not in protected


def test_a_crop_with_an_ellipsis_is_followed_between_layers():
    images = keras.Input((8, 8, 3))
    x = layers.Conv2D(32, 3)(images)[..., ::2, ::2, :]
    assert analyze(keras.Model(images, layers.Conv2D(2, 3)(x))).prunable_share == 1


def test_frames_cost_what_images_do():
    cnn = keras.Sequential([keras.Input((9, 9, 3)), layers.Conv2D(8, 3, 2), layers.Conv2D(8, 3)])
    video = keras.Sequential([keras.Input((5, 9, 9, 3)), layers.TimeDistributed(cnn)])
    assert analyze(video).flops == 5 * analyze(cnn).flops


@pytest.mark.parametrize("by_hand", [False, True])
def test_attentions_products_are_counted(by_hand):
    x = keras.Input((10, 16))
    y = (
        transformers.WindowAttention(16, 2, 10)(x)
        if by_hand
        else layers.MultiHeadAttention(2, 8)(x, x)
    )
    assert analyze(keras.Model(x, y)).flops == 2 * (4 * 10 * 16 * 16 + 2 * 10 * 10 * 16)


@pytest.mark.parametrize("name", ["Distiller", "Imitator", "GAN"])
def test_a_trainer_costs_each_network_that_it_trains_once(name):
    model, data = ZOO[name].compiled(), ZOO[name].data(4)
    trained = [model.student] if name != "GAN" else [model.generator, model.discriminator]
    flops = analyze(model, data=data if len(data) > 1 else data[0]).flops
    assert flops == sum(analyze(network).flops for network in trained)


def test_tracing_changes_no_state():
    model, (x,) = ZOO["GAN"].compiled(), ZOO["GAN"].data(4)
    before, attributes = [v.numpy() for v in model.variables], set(vars(model.generator))
    analyze(model, data=x)
    np.testing.assert_equal([v.numpy() for v in model.variables], before)
    assert set(vars(model.generator)) == attributes and not model.d_optimizer.built


def test_a_model_that_has_seen_no_data_says_what_to_do():
    with pytest.raises(ValueError, match="Call it on a batch first"):
        analyze(ZOO["ViT"].make())


def test_a_network_with_a_moving_average_keeps_its_channels():
    class Averaging(trainers.Imitator):
        def train_step(self, x):
            logs = super().train_step(x)
            for average, weight in zip(self.teacher.weights, self.student.weights, strict=True):
                average.assign(0.99 * average + 0.01 * weight)
            return logs

    model = Averaging()
    model.teacher = trainers.encoder(3)
    model.compile("adam")
    assert analyze(model, data=ZOO["Imitator"].data(4)[0]).prunable_share == 0


@pytest.mark.parametrize(
    "name, kept", [("idle", {"first"}), ("block", {"block/conv"}), ("*mul*", None)]
)
def test_exclusion_names_layers_of_the_users_own(name, kept):
    block = convolutional.ConvBlock(16, name="block")
    block.conv.name = "conv"
    stack = [layers.Conv2D(16, 1, name="first"), convolutional.DropPath(name="idle"), block]
    model = keras.Sequential([keras.Input((4, 4, 3)), *stack, layers.Dense(2, name="out")])
    if kept is None:
        with pytest.raises(ValueError, match="matches no layer"):
            analyze(model, exclude=[name])
    else:
        protected = analyze(model, exclude=[name]).protected
        assert protected.keys() & {"first", "block/conv"} == kept


@pytest.mark.parametrize("part", ["call(training=True)", "train_step"])
def test_layers_that_untraceable_code_calls_keep_their_channels(part):
    class Partly(keras.Model):
        def __init__(self):
            super().__init__()
            self.first = layers.Dense(16, name="first")
            self.rest = keras.Sequential([layers.Dense(16, name="inner"), layers.Dense(2)])

        def call(self, x, training=False):
            return self.rest(self.first(x.numpy() if training and "call" in part else x))

        def train_step(self, data):
            return {"loss": self.first(data[0]).numpy()[:, 7].sum() + self(data[0])[0, 0]}

    model, x = Partly(), np.ones((2, 4), "float32")
    if part == "train_step":
        model.compile("sgd", "mse", run_eagerly=True)
    with pytest.warns(UserWarning, match="can't be traced.*numpy") as caught:
        kept = [analyze(model, data=(x, x[:, :2])).protected for _ in range(2)][0]
    assert part in kept["first"] and not any("inner" in name for name in kept)
    assert [part in str(warning.message) for warning in caught] == [True]


def test_flops_that_cant_be_counted_at_the_assumed_size_are_refused():
    class Picky(layers.MaxPooling2D):
        def compute_output_shape(self, shape):
            if shape[1] == 224:
                raise ValueError("not this size")
            return super().compute_output_shape(shape)

    model = keras.Sequential([keras.Input((None, None, 3)), Picky(), layers.Conv2D(4, 1)])
    with pytest.raises(ValueError, match="can't be counted.*not this size"):
        analyze(model)
    assert analyze(model, data=np.ones((1, 8, 8, 3))).flops == 2 * 4 * 4 * 3 * 4
