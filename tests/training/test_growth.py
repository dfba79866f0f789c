import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback, fit
from keras_prunetrain.backends.tensorflow.batches.feed import Feed
from keras_prunetrain.backends.tensorflow.batches.reader import Regrouper
from keras_prunetrain.backends.tensorflow.runner import Runner
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.policy import batch_size as size
from tests.helpers import batches, chain, images, residual

X, Y = images(200)
ROOMY = {"max_batch_size": 40, "memory_limit": 1e9}


def train(entry, model, data=None, epochs=4, batch_size=16, **options):
    data, callback = data or batches(X, Y), PruneTrainCallback(interval=1, **options)
    if entry == "driver":
        return fit(
            model, data, epochs=epochs, batch_size=batch_size, callbacks=[callback], verbose=0
        ).history
    dataset = data(batch_size)
    dataset = dataset.filter(lambda *_: True) if entry == "unknown length" else dataset
    return model.fit(dataset, epochs=epochs, callbacks=[callback], verbose=0).history


@pytest.fixture
def steps(monkeypatch):
    """The batch and the inputs of every step."""
    seen, call = [], Runner.one

    def spy(self, batch, inputs, totals):
        result = call(self, batch, inputs, totals)
        seen.append((batch[0].data[0].numpy(), inputs))
        return result

    monkeypatch.setattr(Runner, "one", spy)
    return seen


@pytest.mark.parametrize("entry", ["callback", "unknown length", "driver"])
def test_each_example_once_and_schedules_follow_the_data(entry, steps):
    model = chain(keras.optimizers.SGD(keras.optimizers.schedules.PolynomialDecay(0.01, 104, 0.0)))
    assert train(entry, model, **ROOMY)["batch_size"][-1] == 40
    np.testing.assert_array_equal(np.concatenate([x for x, _ in steps]), np.tile(X, (4, 1, 1, 1)))
    assert [len(x) for x, _ in steps[-5:]] == [40] * 5
    assert float(model.optimizer.learning_rate) == pytest.approx(0.005)


def test_batches_are_regrouped_by_one_trace(monkeypatch):
    eager, append = [], Regrouper._append

    def spy(*arguments):
        eager.append(tf.executing_eagerly())
        return append(*arguments)

    monkeypatch.setattr(Regrouper, "_append", spy)
    assert train("callback", chain("sgd"), **ROOMY)["batch_size"][-1] == 40
    # TensorFlow may trace a loop's body twice, to settle its shapes.
    assert eager in ([False], [False, False])


@pytest.mark.parametrize(
    "optimizer, rule, scale",
    [
        ("sgd", "auto", 2.5),
        ("adam", "auto", 2.5**0.5),
        ("sgd", "none", 1),
        ("sgd", lambda g: g + 1, 3.5),
    ],
)
def test_the_rate_is_scaled(optimizer, rule, scale, steps):
    train("callback", chain(optimizer), epochs=2, lr_scaling=rule, **ROOMY)
    assert [float(steps[i][1].rate_scale) for i in (0, -1)] == pytest.approx((1, scale))


def test_the_scale_reaches_the_update():
    model = chain(keras.optimizers.SGD(0.01, weight_decay=1.0), loss_weights=0.0)
    model.get_layer("out").bias.assign(np.ones(3))
    train("callback", model, epochs=2, penalty_ratio=0, **ROOMY)
    np.testing.assert_allclose(model.get_layer("out").bias, 0.99**13 * 0.975**5, rtol=1e-5)


def test_the_default_limit_is_the_dense_models_memory():
    model = residual()
    dense = Cost.of(ChannelGraph(model)).memory(16, slots=0)
    size = train("callback", model, target_flops=0.3, max_batch_size=1000)["batch_size"][-1]
    cost = Cost.of(ChannelGraph(model))
    assert size > 16 and cost.memory(size, 0) <= dense < cost.memory(size + 8, 0)


@pytest.mark.parametrize(
    "options", [{}, {**ROOMY, "grow_batch": False}, {**ROOMY, "memory_limit": 1}]
)
def test_no_growth_in_short_runs_or_when_off_or_without_room(options):
    assert train("callback", chain(), epochs=2, **options)["batch_size"] == [16, 16]


def test_long_runs_grow_by_default(monkeypatch):
    monkeypatch.setattr(size, "MIN_UPDATES", 20)
    assert train("callback", chain(), memory_limit=1e9)["batch_size"][-1] == 24


def test_device_statistics_correct_the_estimate(monkeypatch):
    options = {"epochs": 2, "max_batch_size": 64, "memory_limit": 1e7}
    assert train("callback", chain(), **options)["batch_size"][-1] == 64
    monkeypatch.setattr("keras_prunetrain.training.engine.take_peak_memory", lambda _: 1e7)
    assert 16 < train("callback", chain(), **options)["batch_size"][-1] < 64


@pytest.mark.parametrize("entry", ["callback", "driver"])
def test_out_of_memory_goes_back_and_loses_no_example(entry, steps, monkeypatch):
    call = Runner.one

    def limited(self, batch, *rest):
        if len(batch[0].data[0]) > 16:
            raise tf.errors.ResourceExhaustedError(None, None, "full")
        return call(self, batch, *rest)

    monkeypatch.setattr(Runner, "one", limited)
    with pytest.warns(UserWarning, match="Out of memory at batch size 40; going back to 16"):
        assert train(entry, chain(), **ROOMY)["batch_size"][-1] == 16
    np.testing.assert_array_equal(np.concatenate([x for x, _ in steps]), np.tile(X, (4, 1, 1, 1)))


def test_a_loop_that_runs_out_of_memory_takes_that_step_again():
    seen, large = [], iter(range(1, 100))

    def note(numbers):
        if len(numbers) > 16 and next(large) == 3:
            raise MemoryError  # TensorFlow makes a ResourceExhaustedError of it.
        seen.extend(numbers)
        return np.float32(0)

    def loss(numbers, outputs):
        noted = tf.numpy_function(note, [tf.reshape(numbers, [-1])], tf.float32)
        return outputs[:, 0] ** 2 + tf.ensure_shape(noted, [])

    model = chain()
    model.compile("sgd", loss, steps_per_execution=8)
    with pytest.warns(UserWarning, match="Out of memory at batch size 40; going back to 16"):
        train("callback", model, batches(X, np.arange(200)), epochs=2, **ROOMY)
    assert seen == [*range(200)] * 2


def test_a_short_first_batch_is_not_taken_for_the_batch_size(steps):
    data = batches(X[:3], Y[:3])(3).concatenate(batches(X[3:99], Y[3:99])(32))
    logs = chain().fit(data, epochs=2, callbacks=[PruneTrainCallback()], verbose=0).history
    assert logs["batch_size"] == [32, 32] and [len(x) for x, _ in steps] == [3, 32, 32, 32] * 2


def test_batches_of_different_shapes_are_not_joined():
    data = tf.data.Dataset.from_tensor_slices([3, 3, 5]).map(lambda width: tf.zeros((2, width)))
    feed, iterator = Feed(tf.distribute.get_strategy()), iter(data)
    feed.start(iterator, 1)
    assert feed.next()[0].data.shape == (2, 3)
    iterator = iter(data)
    feed.start(iterator, 3)
    feed.regroup(8, True)
    assert feed.next()[0].data.shape == (4, 3) and feed.next() is None
    feed.start(iterator, 1)
    feed.regroup(8, True)
    assert feed.next()[0].data.shape == (2, 5) and feed.next() is None


def test_a_short_batch_gets_the_scale_of_its_own_size():
    model = chain(keras.optimizers.SGD(0.01, weight_decay=1.0), loss_weights=0.0)
    model.get_layer("out").bias.assign(np.ones(3))
    train("callback", model, batches(X[:64], Y[:64]), epochs=2, penalty_ratio=0, **ROOMY)
    np.testing.assert_allclose(model.get_layer("out").bias, 0.99**4 * 0.975 * 0.985, rtol=1e-5)
