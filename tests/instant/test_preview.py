import keras
import numpy as np
import pytest

from keras_prunetrain import PruneTrainCallback, preview
from keras_prunetrain.redundancy import cutting
from tests.budgets import X, Y, network, trained, weight_bytes
from tests.helpers import assert_same_weights
from tests.pretrained import as_trained, classifier, smooth_images


def test_it_shows_each_budget_and_leaves_the_model_alone():
    before = (model := network()).get_weights()
    dense, half, quarter, small = (shown := preview(model)).rows
    assert (dense.params, dense.megabytes) == (model.count_params(), weight_bytes(model) / 1e6)
    assert 0.45 < half.flops_ratio <= 0.5 and 0.2 < quarter.flops_ratio <= 0.25
    assert 0.22 < small.megabytes / dense.megabytes <= 0.25
    assert all(row.milliseconds > 0 for row in shown.rows)
    assert f"{small.params:,}" in str(shown) and "target_size=0.25" in str(shown)
    assert_same_weights(model.get_weights(), before)


def test_it_takes_the_users_budgets():
    assert 0.09 < preview(network(), [{"target_size": "100kB"}]).rows[1].megabytes <= 0.1
    with pytest.raises(ValueError, match="can't be reached"):
        preview(network(), [{"target_size": "1kB"}])
    for budgets in ([{"max_drop": 0.01}], [0.5], "2MB"):
        with pytest.raises(ValueError, match="list of dicts"):
            preview(network(), budgets)


def test_a_latency_is_measured_on_the_real_clock():
    """No time is asserted: any machine takes more than a nanosecond."""
    with pytest.raises(ValueError, match=r"the least for this model is \S+ ms in (TensorFlow|JAX)"):
        network().fit(X, Y, verbose=0, callbacks=[PruneTrainCallback(target_latency="0.001us")])


@pytest.mark.tensorflow
def test_a_subclassed_model_is_built_from_data():
    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.first, self.last = keras.layers.Conv2D(64, 3), keras.layers.Dense(3)

        def call(self, x):
            return self.last(keras.ops.mean(self.first(x), (1, 2)))

    dense, half, *_ = preview(Net(), data=X[:2]).rows
    assert half.flops_ratio == 0.5 and half.params < 0.51 * dense.params


def test_with_labels_each_row_has_its_metric_from_one_pass(monkeypatch):
    passes, gather = [], cutting.gather_statistics
    monkeypatch.setattr(cutting, "gather_statistics", lambda *xs: passes.append(1) or gather(*xs))
    before = (model := trained()).get_weights()
    y = np.where(np.arange(len(Y)) % 2, Y, (Y + 1) % 3)
    shown = preview(model, [{"target_flops": 0.5}, {"target_size": 0.25}], data=(X, y))
    assert [row.metric for row in shown.rows] == pytest.approx([0.5] * 3, abs=0.15)
    assert "accuracy is straight after the cut, on 64 examples" in str(shown)
    assert "Training usually wins" in str(shown) and len(passes) == 1
    assert_same_weights(model.get_weights(), before)


def test_the_metric_shows_what_a_cut_loses():
    model = keras.Sequential([keras.Input((32,)), *(keras.layers.Dense(32) for _ in range(2))])
    as_trained(model)
    model.compile("sgd", "mse", metrics=["mse"])
    x = np.random.default_rng(0).normal(size=(600, 32)).astype("float32")
    budgets = [{"target_flops": 0.75}, {"target_flops": 0.25}]
    dense, light, deep = preview(model, budgets, data=(x, np.array(model(x)))).rows
    assert dense.metric < 1e-9 and 1e-3 < light.metric < 0.25 * deep.metric


@pytest.mark.slow
def test_a_new_head_is_fitted_first_and_smaller_images_get_a_row():
    before = (model := classifier(metrics=["accuracy"])).get_weights()
    dense, half, small = preview(model, [{"target_flops": 0.25}], data=smooth_images(192)).rows
    assert min(dense.metric, half.metric, small.metric) > 0.9
    assert small.budget == {"lower_resolution": True} and small.params == dense.params
    assert small.flops_ratio < 0.3
    assert_same_weights(model.get_weights(), before)


@pytest.mark.parametrize(
    "make, data, reason",
    [
        (network, (X, Y), "is untrained"),
        (trained, X, "has no labels"),
        (trained, (X[:2], Y[:2]), "under 48"),
    ],
)
def test_it_says_why_there_is_no_metric(make, data, reason):
    shown = preview(make(), [{"target_flops": 0.5}], data=data)
    assert reason in str(shown) and [row.metric for row in shown.rows] == [None, None]
