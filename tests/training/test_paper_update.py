"""The paper's recipe as a whole, against its formulas applied to stock layers."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback
from keras_prunetrain.cli import defaults, options
from keras_prunetrain.cli.recipe import compile_by
from keras_prunetrain.models.blocks import classifier, conv_norm_relu
from tests.helpers import assert_same_weights, images

RATE, MOMENTUM, DECAY, RATIO = 0.1, 0.9, 5e-4, 0.25


def network():
    inputs = keras.Input((6, 6, 3))
    x = conv_norm_relu(conv_norm_relu(inputs, "stem", 7), "down", 13, stride=2)
    x = keras.layers.Add()([x, conv_norm_relu(x, "branch", 13)])
    return keras.Model(inputs, classifier(x, 3))


def lasso(model):
    """Every channel's norm in every kernel, but for the data's channels and the classes."""
    total = 0.0
    for layer in (layer for layer in model.layers if hasattr(layer, "kernel")):
        squares = tf.reduce_sum(tf.reshape(layer.kernel**2, (-1, *layer.kernel.shape[-2:])), 0)
        for axis, spared in ((1, "stem"), (0, "logits")):
            if layer.name != spared:
                total += tf.reduce_sum(tf.sqrt(tf.reduce_sum(squares, axis) + 1e-8))
    return total


def train_by_hand(model, batches):
    """Returns the coefficient, which the first step sets and the later ones use."""
    weights, coefficient = model.trainable_weights, 0.0
    velocities = [0.0] * len(weights)
    for x, y in batches:
        with tf.GradientTape() as tape:
            logits, norms = model(x, training=True), lasso(model)
            task = tf.reduce_mean(tf.nn.softmax_cross_entropy_with_logits(y, logits))
            loss = task + coefficient * norms
        for i, gradient in enumerate(tape.gradient(loss, weights)):
            velocities[i] = MOMENTUM * velocities[i] + gradient + DECAY * weights[i]
            weights[i].assign_sub(RATE * velocities[i])
        coefficient = coefficient or float(RATIO * task / ((1 - RATIO) * norms))
    return coefficient


def test_the_weights_follow_the_papers_formulas():
    x, labels = images(80)
    y = np.eye(3, dtype="float32")[labels]
    ours, reference = network(), network()
    reference.set_weights(ours.get_weights())
    flags = options.parse(["--recipe=paper", f"--learning_rate={RATE}", f"--momentum={MOMENTUM}"])
    flags.weight_decay = DECAY
    defaults.settle(flags, defaults.Situation(1, True, 1, False, 1))
    compile_by(flags, ours, from_logits=True, epoch_steps=1000, repeats=1)
    callback = PruneTrainCallback(
        penalty_ratio=RATIO, target_flops=None, round_to=1, grow_batch=False
    )
    with pytest.warns(UserWarning, match="Nothing was removed"):
        ours.fit(x, y, batch_size=16, shuffle=False, verbose=0, callbacks=[callback])
    coefficient = train_by_hand(reference, zip(np.split(x, 5), np.split(y, 5), strict=True))
    np.testing.assert_allclose(callback.coefficient, coefficient, rtol=1e-5)
    assert_same_weights(ours.get_weights(), reference.get_weights(), atol=2e-5)
