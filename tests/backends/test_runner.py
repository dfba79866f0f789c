import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback, fit
from keras_prunetrain.backends.tensorflow.runner import Runner
from keras_prunetrain.backends.tensorflow.stepper import Stepper
from tests.helpers import LOSS, batches, chain, images

X, Y = images(128)
ROOMY = {"max_batch_size": 32, "memory_limit": 1e9, "verbose": False}


def sized(noise, **compile_arguments):
    """A model whose steps add `noise(x)` to their images."""

    class Noisy(keras.Model):
        def train_step(self, data):
            return super().train_step((data[0] + 0.01 * noise(data[0]), data[1]))

        def test_step(self, data):
            return super().test_step((data[0] + 0 * noise(data[0]), data[1]))

    plain = chain()
    model = Noisy(plain.inputs[0], plain.outputs[0])
    model.compile("adam", LOSS, **compile_arguments)
    return model


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("static", [True, False])
def test_code_may_read_the_static_batch_size(static, steps, recwarn):
    model = sized(lambda x: tf.random.normal([x.shape[0], 1, 1, 1]), steps_per_execution=steps)
    data = batches(X, Y)(16, drop_remainder=static)
    callbacks = [PruneTrainCallback(**ROOMY)]
    logs = model.fit(data, epochs=2, validation_data=data, callbacks=callbacks, verbose=0).history
    assert logs["flops_ratio"][-1] <= 0.5 and logs["batch_size"][-1] == 32
    said = [x for x in map(str, recwarn) if "`steps_per_execution` has no effect on training" in x]
    assert len(said) == (steps > 1)


@pytest.mark.parametrize("entry", ["callback", "driver"])
def test_a_batch_size_written_into_the_step_stays(entry):
    model = sized(lambda x: tf.random.normal([16, 1, 1, 1]))
    with pytest.warns(UserWarning, match="The step failed .* at batch size 32; going back to 16"):
        if entry == "driver":
            run = fit(model, batches(X, Y), epochs=3, batch_size=16, max_batch_size=32, verbose=0)
        else:
            callbacks = [PruneTrainCallback(**ROOMY)]
            run = model.fit(X, Y, batch_size=16, epochs=3, callbacks=callbacks, verbose=0)
    assert run.history["flops_ratio"][-1] <= 0.5 and int(model.optimizer.iterations) == 24


@pytest.mark.parametrize("options", [{"grow_batch": False}, ROOMY])
@pytest.mark.parametrize("replicas", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_steps_share_a_call_and_only_decisions_read_the_device(
    replicas, options, mirrored, monkeypatch
):
    counts = {"one": 0, "many": 0, "read": 0}

    def count(owner, name):
        method = getattr(owner, name)

        def counted(*args):
            counts[name] += 1
            return method(*args)

        monkeypatch.setattr(owner, name, counted)

    for owner, name in ((Runner, "one"), (Runner, "many"), (Stepper, "read")):
        count(owner, name)
    with (mirrored if replicas == 2 else tf.distribute.get_strategy()).scope():
        model = chain(steps_per_execution=50)
    data, callback = batches(X, Y)(2).repeat(), PruneTrainCallback(**options)
    logs = model.fit(data, steps_per_epoch=200, callbacks=[callback], verbose=0).history
    assert logs["flops_ratio"][0] <= 0.5 and callback.run_log["epochs"][0]["examples"] == 400
    # Besides the first step and the epoch's end, each of four stages has a choice and an end.
    assert counts["read"] <= 14 and counts["many"] <= 4 + 14
    # Two batches are read ahead to learn their size, and a grown size is first tried alone.
    assert counts["one"] <= 2 + (options is ROOMY)


@pytest.mark.slow
def test_images_of_varying_size_are_regrouped_in_a_loop():
    def crop(index, pair):
        return pair[0][:, : 4 + index // 3], pair[1]

    stack = [keras.layers.Conv2D(32, 3), keras.layers.GlobalMaxPooling2D(), keras.layers.Dense(3)]
    weights = []
    for steps in (1, 4):
        keras.utils.set_random_seed(0)
        model = keras.Sequential([keras.Input((None, 6, 3)), *stack])
        model = keras.models.clone_model(model)
        model.set_weights(weights[0][0] if weights else model.get_weights())
        first = model.get_weights()
        model.compile("sgd", LOSS, steps_per_execution=steps)
        callback = PruneTrainCallback(**ROOMY)
        model.fit(
            batches(X, Y)(16).enumerate().map(crop), epochs=2, callbacks=[callback], verbose=0
        )
        epoch = callback.run_log["epochs"][1]
        assert (epoch["examples"], epoch["steps"]) == (128, 5)
        weights.append((first, model.get_weights()))
    np.testing.assert_allclose(weights[0][1][0], weights[1][1][0], atol=1e-6)


@pytest.mark.slow
def test_a_loop_with_xla_a_missing_input_and_a_growing_batch(monkeypatch):
    class First(keras.Layer):
        def call(self, x, extra=None):
            return x

    inputs = [keras.Input((6, 6, 3)), keras.Input((2,), optional=True)]
    model = keras.Model(inputs, chain()(First()(*inputs)))
    model.compile("adam", LOSS, steps_per_execution=4, jit_compile=True)
    loops, many = [], Runner.many
    monkeypatch.setattr(Runner, "many", lambda *args: loops.append(many(*args)) or loops[-1])
    callback = PruneTrainCallback(**ROOMY)
    logs = model.fit([X, None], Y, batch_size=8, epochs=2, callbacks=[callback], verbose=0).history
    assert logs["flops_ratio"][-1] <= 0.5 and logs["batch_size"][-1] == 32
    assert [epoch["examples"] for epoch in callback.run_log["epochs"]] == [128, 128]
    assert loops and None not in loops


@pytest.mark.slow
def test_a_loop_on_two_replicas_with_tiny_last_batches(mirrored):
    with mirrored.scope():
        model = chain(norm=True, steps_per_execution=3)
    data, callback = batches(X[:97], Y[:97])(16), PruneTrainCallback(**ROOMY)
    logs = model.fit(data, epochs=2, validation_data=data, callbacks=[callback], verbose=0).history
    assert [epoch["examples"] for epoch in callback.run_log["epochs"]] == [97, 97]
    assert logs["val_loss"][-1] == pytest.approx(float(LOSS(Y[:97], model(X[:97]))), rel=1e-4)
