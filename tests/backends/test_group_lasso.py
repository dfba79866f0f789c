import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import GroupLasso, PruneTrainCallback
from tests.helpers import LOSS, chain, images


def norms(kernel, axis):
    rows = np.moveaxis(np.asarray(kernel, float), axis, 0).reshape(kernel.shape[axis], -1)
    return np.sqrt((rows**2).sum(1) + 1e-8).sum()


def lasso(model):
    """Without the data's channels and the model's outputs."""
    a, b, out = (model.get_layer(name).kernel.numpy() for name in ("a", "b", "out"))
    return norms(a, -1) + norms(b, -2) + norms(b, -1) + norms(out, -2)


def test_value_and_config():
    kernel = np.random.default_rng(0).normal(size=(3, 3, 4, 6)).astype("float32")
    regularizer = keras.regularizers.deserialize(keras.regularizers.serialize(GroupLasso(0.5)))
    assert float(regularizer(kernel)) == pytest.approx(
        0.5 * (norms(kernel, -1) + norms(kernel, -2))
    )
    grouped = GroupLasso(1.0, output_groups=False, groups=2)(kernel)
    assert float(grouped) == pytest.approx(norms(kernel[..., :3], -2) + norms(kernel[..., 3:], -2))


@pytest.mark.parametrize("arguments", [{}, {"groups": 2}, {"input_groups": False}])
def test_gradient_matches_differences(arguments):
    kernel = tf.random.normal((2, 3, 4), dtype="float64")
    analytic, numeric = tf.test.compute_gradient(GroupLasso(0.5, **arguments), [kernel])
    np.testing.assert_allclose(analytic, numeric, atol=1e-5)


def test_gradient_is_finite_at_zero():
    kernel = tf.Variable(tf.zeros((3, 4)))
    with tf.GradientTape() as tape:
        penalty = GroupLasso(1.0)(kernel)
    np.testing.assert_array_equal(tape.gradient(penalty, kernel), 0)


def test_coefficient_and_penalty_beside_the_users_regularizer():
    x, y = images(32)
    model = chain(keras.optimizers.SGD(0.0))
    own = model.get_layer("a").kernel.regularizer = keras.regularizers.L2(0.1)
    task, l2 = float(LOSS(y, model(x))), float(model.losses[0])
    callback = PruneTrainCallback(0.25, target_flops=None)
    with pytest.warns(UserWarning, match="Nothing was removed.*target_flops"):
        logs = model.fit(
            x, y, epochs=2, validation_data=(x, y), callbacks=[callback], verbose=0
        ).history
    assert callback.coefficient == pytest.approx(0.25 * task / (0.75 * lasso(model)), rel=1e-4)
    assert logs["lasso_penalty"][1] == pytest.approx(task / 3, rel=1e-4)
    assert logs["loss"][1] == pytest.approx(task + l2 + task / 3, rel=1e-4)
    assert logs["val_loss"][1] == pytest.approx(task + l2, rel=1e-4)
    assert model.get_layer("a").kernel.regularizer is own and len(model.losses) == 1


def test_the_penalty_is_eased_once_the_budget_is_met():
    model, callback = chain(keras.optimizers.SGD(0.0)), PruneTrainCallback()
    x, y = images(32)
    logs = model.fit(x, y, epochs=3, callbacks=[callback], verbose=0).history
    penalty = 0.05 * callback.coefficient * lasso(model)
    assert logs["lasso_penalty"][-1] == pytest.approx(penalty, rel=1e-4)
    assert logs["loss"][-1] == pytest.approx(float(LOSS(y, model(x))) + penalty, rel=1e-4)


def test_the_penalty_alone_kills_channels():
    x, y = images(512)
    model = chain(keras.optimizers.SGD(0.02, 0.9))
    callback = PruneTrainCallback(0.4, target_flops=None, round_to=1, threshold=1e-3, interval=2)
    logs = model.fit(x, y, 8, epochs=12, callbacks=[callback], verbose=0).history
    assert logs["flops_ratio"][-1] < 0.5 and logs["accuracy"][-1] > 0.95
