"""The fused optimizers and the summed regularizers, against Keras's own."""

import gc
import weakref
from contextlib import nullcontext

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, optimizers, regularizers

from keras_prunetrain import PruneTrainCallback
from keras_prunetrain.backends.tensorflow.kernels import fast_updates
from keras_prunetrain.backends.tensorflow.private.gradients import releasing_custom_gradients
from tests.helpers import LOSS, assert_same_weights


class Halved(optimizers.SGD):
    def update_step(self, gradient, variable, learning_rate):
        super().update_step(gradient, variable, learning_rate / 2)


def decaying():
    return optimizers.schedules.ExponentialDecay(0.05, 1, 0.7)


MOMENTUM, ADAM = "ResourceApplyKerasMomentum", "ResourceApplyAdam"
OPTIMIZERS = {
    "momentum": (lambda: optimizers.SGD(decaying(), 0.9), MOMENTUM),
    "nesterov": (lambda: optimizers.SGD(0.05, 0.8, True, clipnorm=0.1, use_ema=True), MOMENTUM),
    "adam": (lambda: optimizers.Adam(decaying(), 0.8, 0.9, 1e-3), ADAM),
    "adamw": (lambda: optimizers.AdamW(0.05, 0.1, gradient_accumulation_steps=2), ADAM),
    "scaled": (lambda: optimizers.LossScaleOptimizer(optimizers.Adam(0.05)), ADAM),
    "amsgrad": (lambda: optimizers.Adam(0.05, amsgrad=True), None),
    "subclass": (lambda: Halved(0.05, 0.9), None),
}


def network(optimizer, kind=keras.Sequential):
    """The embedding's gradient is sparse."""
    keras.utils.set_random_seed(0)
    model = kind(
        [
            keras.Input((4,), dtype="int32"),
            layers.Embedding(20, 8),
            layers.Conv1D(16, 3, activation="tanh", kernel_regularizer=regularizers.L2(0.02)),
            layers.Conv1D(16, 1, kernel_regularizer="l1", bias_regularizer=regularizers.L2(0.3)),
            layers.Flatten(activity_regularizer="l2"),
            layers.Dense(3, kernel_regularizer=regularizers.L2(0.02)),
        ]
    )
    model.compile(optimizer, LOSS, jit_compile=False)
    return model


def train(model, **options):
    rng = np.random.default_rng(0)
    data = rng.integers(20, size=(32, 4)), rng.integers(3, size=32)
    callback = PruneTrainCallback(target_flops=None, threshold=0, **options)
    logs = model.fit(*data, 8, callbacks=[callback], shuffle=False, verbose=0).history
    return [*model.get_weights(), *(v.numpy() for v in model.optimizer.variables), logs["loss"]]


@pytest.mark.parametrize(
    ("name", "replicas"),
    [
        *((name, 1) for name in OPTIMIZERS),
        *(pytest.param(name, 2, marks=pytest.mark.slow) for name in ("momentum", "adam")),
    ],
)
def test_training_ends_where_it_does_with_the_stock_ones(name, replicas, mirrored, monkeypatch):
    make, operation = OPTIMIZERS[name]
    used = set()
    for each in (MOMENTUM, ADAM, "L2Loss"):

        def noting(each=each, stock=getattr(tf.raw_ops, each), **arguments):  # noqa: B008
            used.add(each)
            return stock(**arguments)

        monkeypatch.setattr(tf.raw_ops, each, noting)
    results = []
    for fast_step, expected in ((False, set()), (True, {operation, "L2Loss"} - {None})):
        with mirrored.scope() if replicas > 1 else nullcontext():
            model = network(make())
        results.append(train(model, fast_step=fast_step))
        assert used == expected
    assert_same_weights(*results, atol=2e-5)
    assert "update_step" not in vars(model.optimizer)


def test_code_of_the_users_still_gets_a_loss_for_each_regularizer():
    class Own(keras.Sequential):
        def compute_loss(self, *args, **kwargs):
            return super().compute_loss(*args, **kwargs)

    with fast_updates(model := network("sgd", Own)):
        assert len(model.losses) == 4


@pytest.mark.parametrize("steps", [None, 2])
def test_no_graph_of_a_step_outlives_its_model(steps):
    graphs = []

    def noting(y, outputs):
        graphs.append(weakref.ref(tf.compat.v1.get_default_graph()))
        return LOSS(y, outputs)

    model = network("sgd")
    model.compile(optimizers.SGD(gradient_accumulation_steps=steps), noting, jit_compile=False)
    train(model)
    del model
    gc.collect()
    assert graphs[-1]() is None


def test_a_function_that_the_step_called_keeps_its_custom_gradient():
    inner = tf.function(tf.custom_gradient(lambda x: (x, lambda upstream: 5 * upstream)))

    @tf.function(autograph=False)
    def step(x):
        with releasing_custom_gradients():
            return inner(x)

    step(x := tf.ones(()))
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = inner(x)
    assert tape.gradient(y, x) == 5


@pytest.mark.parametrize("name", ["momentum", "adam"])
def test_a_broken_update_fails_any_test_that_trains_with_it(name, monkeypatch):
    make, operation = OPTIMIZERS[name]
    monkeypatch.setattr(tf.raw_ops, operation, lambda: None)
    with pytest.raises(UserWarning, match="fast kernels are off.*TypeError"):
        train(network(make()))
