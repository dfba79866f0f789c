import keras
import pytest

from keras_prunetrain import PruneTrainCallback, preview
from tests.budgets import X, Y, network, weight_bytes
from tests.helpers import assert_same_weights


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
