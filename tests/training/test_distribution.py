import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import PruneTrainCallback, fit, prune, width_spec
from tests.helpers import LOSS, assert_same_weights, batches, chain, images, kill, residual, served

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


@pytest.mark.parametrize("entry", ["callback", pytest.param("driver", marks=pytest.mark.slow)])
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
    "feature",
    [
        pytest.param("mixed_float16", marks=pytest.mark.slow),
        "mixed_bfloat16",
        pytest.param("jit", marks=pytest.mark.slow),
        "ema",
        pytest.param("accumulation", marks=pytest.mark.slow),
    ],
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


@pytest.mark.slow
def test_restarts_do_not_overwrite_weights_with_their_average():
    weights = []
    for entry in ("callback", "driver"):
        keras.utils.set_random_seed(0)
        model = chain(keras.optimizers.SGD(0.05, use_ema=True, ema_momentum=0.9))
        train(entry, model)
        weights.append(model.get_weights())
    assert_same_weights(*weights, atol=1e-6)


@pytest.mark.parametrize(
    "entry, count",
    [("callback", 1), pytest.param("callback", 33, marks=pytest.mark.slow), ("driver", 33)],
)
def test_each_validation_example_counts_once(entry, count, mirrored):
    with mirrored.scope():
        model = chain(norm=True)
    x, y = X[:count], np.append(Y[: count - 1], (Y[count - 1] + 1) % 3)
    arguments = {"validation_data": batches(x, y)(32), "batch_size": 32, "verbose": 0}
    if entry == "driver":
        logs = fit(model, batches(X, Y), **arguments).history
    else:
        logs = model.fit(X, Y, callbacks=[PruneTrainCallback()], **arguments).history
    outputs = np.asarray(model(x))
    assert logs["val_loss"][0] == pytest.approx(float(LOSS(y, outputs)), rel=1e-4)
    assert logs["val_accuracy"][0] == pytest.approx(np.mean(outputs.argmax(1) == y))


@pytest.mark.slow
def test_a_second_strategy_in_one_process():
    strategies = [tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]) for _ in range(2)]
    for strategy, target in zip(strategies, (0.5, 0.25), strict=True):
        with strategy.scope():
            model = chain("adam")
        callbacks = [PruneTrainCallback(target_flops=target)]
        assert model.fit(X, Y, callbacks=callbacks, verbose=0).history["flops_ratio"][0] <= target
    assert callbacks[0].run_log["inference"]["10"]["dense"] > 0


@pytest.mark.parametrize("wanted", [None, True])
def test_the_driver_starts_no_autotuner_unless_the_data_asks(mirrored, monkeypatch, wanted):
    from tensorflow.python.data.ops import iterator_ops, multi_device_iterator_ops

    tuned = []

    def watch(kind):
        stock = kind.__init__

        def watched(self, dataset=None, *args, **kwargs):
            if dataset is not None:
                tuned.append(dataset.options().autotune.enabled is not False)
            stock(self, dataset, *args, **kwargs)

        monkeypatch.setattr(kind, "__init__", watched)

    def data(batch_size):
        options = tf.data.Options()
        if wanted:
            options.autotune.enabled = wanted
        return batches(X, Y)(batch_size).with_options(options)

    with mirrored.scope():
        model = chain()
    watch(iterator_ops.OwnedIterator)
    watch(multi_device_iterator_ops.OwnedMultiDeviceIterator)
    plain = {"target_flops": None, "penalty_ratio": 0, "verbose": 0}
    fit(model, data, batch_size=64, validation_data=data(64), **plain)
    assert len(tuned) >= 6 and any(tuned) == bool(wanted)
