import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback, fit
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.training import batch_policy
from keras_prunetrain.training.feed import Regrouper
from keras_prunetrain.training.step import TrainStep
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
    """The batch and the knobs of every step."""
    seen, call = [], TrainStep.__call__

    def spy(self, batch, knobs):
        result = call(self, batch, knobs)
        seen.append((batch[0][0].numpy(), knobs))
        return result

    monkeypatch.setattr(TrainStep, "__call__", spy)
    return seen


@pytest.mark.parametrize("entry", ["callback", "unknown length", "driver"])
def test_each_example_once_and_schedules_follow_the_data(entry, steps):
    model = chain(keras.optimizers.SGD(keras.optimizers.schedules.PolynomialDecay(0.01, 104, 0.0)))
    assert train(entry, model, **ROOMY)["batch_size"][-1] == 40
    np.testing.assert_array_equal(np.concatenate([x for x, _ in steps]), np.tile(X, (4, 1, 1, 1)))
    assert [len(x) for x, _ in steps[-5:]] == [40] * 5
    assert float(model.optimizer.learning_rate) == pytest.approx(0.005)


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
    assert (steps[0][1].learning_rate_scale, steps[-1][1].learning_rate_scale) == pytest.approx(
        (1, scale)
    )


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
    monkeypatch.setattr(batch_policy, "MIN_UPDATES", 20)
    assert train("callback", chain(), memory_limit=1e9)["batch_size"][-1] == 24


def test_device_statistics_correct_the_estimate(monkeypatch):
    options = {"epochs": 2, "max_batch_size": 64, "memory_limit": 1e7}
    assert train("callback", chain(), **options)["batch_size"][-1] == 64
    monkeypatch.setattr(batch_policy, "peak_memory", lambda: 1e7)
    assert 16 < train("callback", chain(), **options)["batch_size"][-1] < 64


@pytest.mark.parametrize("entry", ["callback", "driver"])
def test_out_of_memory_goes_back_and_loses_no_example(entry, steps, monkeypatch):
    call = TrainStep.__call__

    def limited(self, batch, knobs):
        if len(batch[0][0]) > 16:
            raise tf.errors.ResourceExhaustedError(None, None, "full")
        return call(self, batch, knobs)

    monkeypatch.setattr(TrainStep, "__call__", limited)
    with pytest.warns(UserWarning, match="Out of memory at batch size 40; going back to 16"):
        assert train(entry, chain(), **ROOMY)["batch_size"][-1] == 16
    np.testing.assert_array_equal(np.concatenate([x for x, _ in steps]), np.tile(X, (4, 1, 1, 1)))


def test_batches_of_different_shapes_are_not_joined():
    regrouper = Regrouper(tf.distribute.get_strategy())
    for width in (3, 3, 5):
        regrouper.add([(tf.zeros((2, width)),)])
    assert regrouper.take(8)[0][0].shape == (4, 3)
    assert regrouper.take(8) is None
    assert regrouper.take(8, flush=True)[0][0].shape == (2, 5)
