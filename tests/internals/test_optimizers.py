import keras
import numpy as np
import pytest
from keras import optimizers

from keras_prunetrain import PruneTrainCallback, prune
from keras_prunetrain.internals.optimizers import state_variables
from tests.helpers import chain, images, kill

X, Y = images(8)
WRAPPERS = ("Optimizer", "LossScaleOptimizer", "MultiOptimizer")
MAKERS = {
    name: kind
    for name, kind in vars(optimizers).items()
    if isinstance(kind, type) and issubclass(kind, keras.Optimizer) and name not in WRAPPERS
} | {
    "momentum": lambda: optimizers.SGD(0.01, 0.9),
    "amsgrad_ema": lambda: optimizers.Adam(amsgrad=True, use_ema=True),
    "accumulating": lambda: optimizers.Adam(gradient_accumulation_steps=2),
    "loss_scale": lambda: optimizers.LossScaleOptimizer(optimizers.Nadam(), dynamic_growth_steps=2),
}
if hasattr(optimizers, "MultiOptimizer"):
    MAKERS["multi"] = lambda: optimizers.MultiOptimizer(
        optimizers.OptimizerMap(optimizers.Adam(), {".*bias": optimizers.SGD(0.01, 0.9)})
    )


def trained(optimizer):
    model = chain(optimizer, run_eagerly=True)
    for _ in range(3):
        model.train_on_batch(X, Y)
    return kill(model, range(4))


@pytest.mark.parametrize("name", MAKERS)
def test_every_slot_and_counter_moves(name):
    model = trained(MAKERS[name]())
    pruned = prune(model)
    old, new = state_variables(model.optimizer), state_variables(pruned.optimizer)
    assert not set(map(id, old)) & set(map(id, new))
    for before, after in zip(old, new, strict=True):
        expected = before.numpy()[tuple(slice(-size, None) for size in after.shape)]
        np.testing.assert_allclose(after.numpy(), expected, rtol=1e-5, err_msg=before.path)
    assert np.isfinite(pruned.train_on_batch(X, Y)).all()


@pytest.mark.parametrize("name", ["Adafactor", "Nadam", "loss_scale"])
def test_a_moved_optimizer_saves_and_loads(name, tmp_path):
    pruned = prune(trained(MAKERS[name]()))
    pruned.save(tmp_path / "model.keras")
    loaded = keras.models.load_model(tmp_path / "model.keras")
    for a, b in zip(loaded.optimizer.variables, pruned.optimizer.variables, strict=True):
        np.testing.assert_array_equal(a.numpy(), b.numpy())


def test_a_schedule_without_a_config_carries_on():
    class Halving(optimizers.schedules.LearningRateSchedule):
        def __call__(self, step):
            return 0.1 * 0.5 ** keras.ops.cast(step, "float32")

    assert float(
        prune(trained(optimizers.SGD(Halving()))).optimizer.learning_rate
    ) == pytest.approx(0.0125)


def test_weight_decay_exclusions_carry_across():
    model = chain(optimizers.SGD(0.1, weight_decay=1.0), loss_weights=0.0)
    model.optimizer.exclude_from_weight_decay([model.get_layer("a").bias])
    for name in "ab":
        model.get_layer(name).bias.assign(np.ones(32))
    model.fit(X, Y, epochs=4, callbacks=[PruneTrainCallback(0, target_flops=0.1)], verbose=0)
    assert model.get_layer("a").filters < 32
    np.testing.assert_allclose(model.get_layer("a").bias, 1)
    np.testing.assert_allclose(model.get_layer("b").bias, 0.9**4, rtol=1e-5)


@pytest.mark.skipif("multi" not in MAKERS, reason="This Keras has no MultiOptimizer.")
def test_a_selector_that_makes_optimizers_is_not_asked_again():
    def selector(variable):
        return optimizers.Adam() if "kernel" in variable.path else optimizers.SGD()

    model = chain(optimizers.MultiOptimizer(selector))
    logs = model.fit(X, Y, epochs=5, callbacks=[PruneTrainCallback()], verbose=0).history
    assert logs["flops_ratio"][-1] <= 0.5
    for optimizer in (model.optimizer, prune(model).optimizer):
        assert [int(inner.iterations) for inner in optimizer.optimizers] == [5] * 6
