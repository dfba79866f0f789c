import keras
import numpy as np
import pytest

from keras_prunetrain import PruneTrainCallback, fit, prune, width_spec
from tests.helpers import assert_same_weights, batches, chain, images, kill, residual, served

X, Y = images(128)
GROWING = {"interval": 1, "max_batch_size": 64, "memory_limit": 1e9}


def train(entry, model, x=X, y=Y, **options):
    callback = PruneTrainCallback(**GROWING, **options)
    arguments = {
        "epochs": 4,
        "callbacks": [callback],
        "validation_data": batches(X, Y)(32),
        "verbose": 0,
    }
    if entry == "driver":
        return callback, fit(model, batches(x, y), batch_size=32, **arguments).history
    return callback, model.fit(batches(x, y)(32), **arguments).history


@pytest.mark.parametrize("entry", ["callback", "driver"])
def test_two_replicas_match_one(entry, mirrored):
    one = chain(keras.optimizers.SGD(0.01, 0.9))
    with mirrored.scope():
        two = chain(keras.optimizers.SGD(0.01, 0.9))
    two.set_weights(one.get_weights())
    (first, logs), (second, same_logs) = train(entry, one), train(entry, two)
    assert len(set(logs["flops_ratio"])) == 2 and logs["flops_ratio"][0] < 1
    assert logs["batch_size"][-1] == same_logs["batch_size"][-1] == 64
    assert first.coefficient == pytest.approx(second.coefficient, rel=1e-5)
    assert width_spec(one) == width_spec(two)
    assert_same_weights(one.get_weights(), two.get_weights(), atol=1e-5)
    np.testing.assert_allclose(logs["val_loss"], same_logs["val_loss"], rtol=1e-4)


@pytest.mark.slow
def test_statistics_are_averaged_and_a_tiny_last_batch_is_safe(mirrored, tmp_path):
    with mirrored.scope():
        model = residual("adam")
    _, logs = train("callback", model, X[:97], Y[:97], target_flops=0.7)
    assert np.isfinite(logs["val_loss"]).all()
    for variable in model.weights:
        np.testing.assert_array_equal(*mirrored.experimental_local_results(variable.value))
    model.export(tmp_path, verbose=False)
    np.testing.assert_allclose(served(tmp_path, X), model.predict(X, verbose=0), atol=1e-4)


def test_prune_averages_statistics(mirrored):
    with mirrored.scope():
        model = kill(chain(norm=True), [0])
    copies = mirrored.experimental_local_results(model.get_layer("norm").moving_mean.value)
    copies[1].assign(np.ones(32, "float32"))
    np.testing.assert_array_equal(prune(model).get_layer("norm").moving_mean.numpy(), [0.5] * 31)


@pytest.mark.parametrize("entry", ["callback", pytest.param("driver", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "feature", ["mixed_float16", "mixed_bfloat16", "jit", "ema", "accumulation"]
)
def test_features_carry_across_rebuilds(feature, entry):
    if feature.startswith("mixed"):
        keras.config.set_dtype_policy(feature)
    extras = {
        "ema": {"use_ema": True, "ema_momentum": 0.5},
        "accumulation": {"gradient_accumulation_steps": 2},
    }
    model = chain(
        keras.optimizers.Adam(0.01, **extras.get(feature, {})),
        norm=True,
        jit_compile=feature == "jit",
    )
    _, logs = train(entry, model)
    assert logs["flops_ratio"][-1] <= 0.5 and logs["accuracy"][-1] > 0.9
    assert model.get_layer("b").dtype_policy == keras.config.dtype_policy()
    assert isinstance(model.optimizer, keras.optimizers.LossScaleOptimizer) == (
        feature == "mixed_float16"
    )
    assert model.jit_compile == (feature == "jit")


def test_restarts_do_not_overwrite_weights_with_their_average():
    weights = []
    for entry in ("callback", "driver"):
        keras.utils.set_random_seed(0)
        model = chain(keras.optimizers.SGD(0.05, use_ema=True, ema_momentum=0.9))
        train(entry, model)
        weights.append(model.get_weights())
    assert_same_weights(*weights, atol=1e-6)
