"""What JAX's step and feed do by themselves. The rest is in the tests that both backends share."""

import os
import signal
import threading
from types import SimpleNamespace

import jax
import keras
import numpy as np
import pytest

from keras_prunetrain import PruneTrainCallback
from keras_prunetrain.backends.jax import stepper
from keras_prunetrain.backends.jax.feed import Feed
from keras_prunetrain.backends.jax.stepper import Stepper
from keras_prunetrain.training.callback import adapter_of
from tests.helpers import LOSS, assert_same_weights, chain, images, residual

X, Y = images(200)
ROOMY = {"max_batch_size": 40, "memory_limit": 1e9}


def train(model, epochs=4, count=200, **options):
    callbacks = [PruneTrainCallback(**{"interval": 1, **options})]
    arguments = {"epochs": epochs, "callbacks": callbacks, "shuffle": False, "verbose": 0}
    return model.fit(X[:count], Y[:count], 16, **arguments).history


@pytest.fixture
def steps(monkeypatch):
    """The images of every step."""
    seen, take = [], Stepper._take

    def spy(self, arguments):
        take(self, arguments)
        seen.append(np.array(arguments[2][0]))

    monkeypatch.setattr(Stepper, "_take", spy)
    return seen


@pytest.mark.parametrize("steps_per_execution", [1, 3])
def test_each_example_once_and_schedules_follow_the_data(steps_per_execution, steps):
    optimizer = keras.optimizers.SGD(keras.optimizers.schedules.PolynomialDecay(0.01, 104, 0.0))
    model = chain(optimizer, steps_per_execution=steps_per_execution)
    assert train(model, **ROOMY)["batch_size"][-1] == 40
    np.testing.assert_array_equal(np.concatenate(steps), np.tile(X, (4, 1, 1, 1)))
    assert [len(x) for x in steps[-5:]] == [40] * 5
    assert float(optimizer.learning_rate) == pytest.approx(0.005)


def test_the_rate_is_scaled_and_a_short_batch_gets_the_scale_of_its_own_size():
    model = chain(keras.optimizers.SGD(0.01, weight_decay=1.0), loss_weights=0.0)
    model.get_layer("out").bias.assign(np.ones(3))
    train(model, 2, 64, penalty_ratio=0, **ROOMY)
    np.testing.assert_allclose(model.get_layer("out").bias, 0.99**4 * 0.975 * 0.985, rtol=1e-5)


def test_out_of_memory_goes_back_and_loses_no_example_and_no_weight(steps, monkeypatch):
    train(expected := chain("adam"), grow_batch=False)
    take = Stepper._take

    def limited(self, arguments):
        if len(arguments[2][0]) <= 16:
            return take(self, arguments)
        self._program(arguments)(*arguments)
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: full")

    monkeypatch.setattr(Stepper, "_take", limited)
    keras.utils.set_random_seed(0)
    steps.clear()
    with pytest.warns(UserWarning, match="Out of memory at batch size 40; going back to 16"):
        assert train(model := chain("adam"), **ROOMY)["batch_size"][-1] == 16
    np.testing.assert_array_equal(np.concatenate(steps), np.tile(X, (4, 1, 1, 1)))
    assert_same_weights(model.get_weights(), expected.get_weights(), atol=1e-6)


def test_batches_of_different_shapes_are_not_joined():
    feed, iterator = Feed(None), iter([np.zeros((2, width), "float32") for width in (3, 3, 5)])
    feed.start(iterator, 1)
    assert feed.next(8) is None
    feed.start(iterator, 1)
    assert feed.next(8) is None
    feed.start(iterator, 1, flush=True)
    assert [x.shape for x in iter(lambda: feed.next(8), None)] == [(4, 3), (2, 5)]


def test_a_run_compiles_one_step_for_the_dense_network_and_one_for_the_small(monkeypatch):
    traced, model = [], residual("adam")
    step = model.train_step
    monkeypatch.setattr(model, "train_step", lambda *xs: traced.append(1) or step(*xs))
    assert train(model, count=192, interval=None)["flops_ratio"][-1] <= 0.5
    assert len(traced) == 2


OPTIMIZERS = {
    "mixed_bfloat16": lambda: keras.optimizers.Adam(0.01),
    "mixed_float16": lambda: keras.optimizers.Adam(0.01),
    "float32": lambda: keras.optimizers.Adam(0.01, gradient_accumulation_steps=2),
}


@pytest.mark.parametrize("policy", OPTIMIZERS)
def test_two_replicas_learn_in_each_precision_and_go_on_without_us(policy, mirrored, tmp_path):
    keras.config.set_dtype_policy(policy)
    with mirrored.scope():
        model = residual(OPTIMIZERS[policy]())
        logs = train(model, 8, interval=None, **ROOMY)
        assert logs["flops_ratio"][-1] <= 0.5 and logs["batch_size"][-1] == 40
        assert logs["accuracy"][-1] > 0.9
        for variable in (*model.weights, *model.optimizer.variables):
            assert len(variable.value.devices()) == 2, variable.path
        assert model.fit(X, Y, 40, verbose=0).history["accuracy"][0] > 0.9
        expected = model.predict(X, 40, verbose=0).astype("float32")
        model.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras").predict(X, 40, verbose=0)
    np.testing.assert_allclose(loaded.astype("float32"), expected, atol=0.1, rtol=0.02)


def test_two_replicas_end_with_the_weights_of_one(mirrored):
    train(alone := chain(norm=True, steps_per_execution=2), **ROOMY)
    keras.utils.set_random_seed(0)
    with mirrored.scope():
        train(model := chain(norm=True, steps_per_execution=2), **ROOMY)
    assert_same_weights(model.get_weights(), alone.get_weights(), atol=1e-4)


def test_a_step_that_raises_leaves_the_weights_and_no_penalty():
    def loss(y, logits):
        if len(y) == 8:
            raise ArithmeticError
        return LOSS(y, logits)

    model = chain(norm=True)
    model.compile("sgd", loss)
    with pytest.raises(ArithmeticError):
        train(model, interval=None)
    assert int(model.optimizer.iterations) == 12
    assert all(v.regularizer is None and v.constraint is None for v in model.weights)
    expected = float(LOSS(Y[:32], model(X[:32])))
    assert model.evaluate(X[:32], Y[:32], verbose=0, return_dict=True)["loss"] == pytest.approx(
        expected, rel=1e-4
    )


def test_a_second_fit_goes_on_from_averaged_weights():
    model, callback = chain(keras.optimizers.Adam(use_ema=True)), PruneTrainCallback()
    for _ in range(2):
        logs = model.fit(X[:64], Y[:64], 16, callbacks=[callback], verbose=0).history
    assert logs["flops_ratio"][0] <= 0.5 and int(model.optimizer.iterations) == 8


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_within_a_step_loses_no_weight(ctrl_c):
    """The steps are long, and the host waits in their calls."""

    def arm(batch, logs):
        if batch == 3:
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()

    model, batch = chain(), images(4096)
    callbacks = [PruneTrainCallback(), keras.callbacks.LambdaCallback(on_train_batch_begin=arm)]
    with pytest.raises(KeyboardInterrupt):
        data = (batch for _ in range(10**4))
        model.fit(data, steps_per_epoch=10**4, callbacks=callbacks, shuffle=False, verbose=0)
    assert int(model.optimizer.iterations) > 3
    assert all(np.isfinite(weight).all() for weight in model.get_weights())


@pytest.mark.skipif(not hasattr(keras.config, "set_x64_mode"), reason="It is new in Keras 3.16.")
def test_labels_of_64_bits():
    before = keras.config.x64_mode()
    keras.config.set_x64_mode("explicit_x64")
    try:
        x, y = images(32)
        logs = chain().fit(x, y.astype("int64"), 8, callbacks=[PruneTrainCallback()], verbose=0)
    finally:
        keras.config.set_x64_mode(before)
    assert logs.history["flops_ratio"][-1] <= 0.5


def test_a_steps_time_includes_the_wait_for_the_device(monkeypatch):
    """The clock moves only in a wait, as if the device did all the work."""
    now, wait = [0.0], jax.block_until_ready
    monkeypatch.setattr(stepper, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(jax, "block_until_ready", lambda x: (now.insert(0, now[0] + 1), wait(x))[1])
    chain().fit(*images(32), 8, callbacks=[callback := PruneTrainCallback()], verbose=0)
    assert 0.25 <= adapter_of(callback).run.recorder.log["epochs"][0]["step_seconds"] <= 1
