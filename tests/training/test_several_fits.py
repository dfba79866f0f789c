"""What happens between, and across, calls of `fit`."""

import keras
import pytest

from keras_prunetrain import PruneTrainCallback, analyze, fit, write_report
from tests.helpers import LOSS, batches, chain, images, residual

X, Y = images(64)


@pytest.mark.parametrize(
    "way",
    [
        "initial_epoch",
        pytest.param("from zero", marks=pytest.mark.slow),
        pytest.param("driver", marks=[pytest.mark.slow, pytest.mark.tensorflow]),
    ],
)
def test_one_callback_keeps_one_budget(way, tmp_path):
    model, callback, ratios = chain(), PruneTrainCallback(verbose=False), []
    dense = analyze(model).flops
    for epoch in range(3):
        if way == "driver":
            run = fit(model, batches(X, Y), batch_size=8, callbacks=[callback], verbose=0)
        else:
            first = epoch if way == "initial_epoch" else 0
            arguments = {"initial_epoch": first, "epochs": first + 1, "callbacks": [callback]}
            run = model.fit(X, Y, batch_size=8, verbose=0, **arguments)
        ratios += [(run.history["flops_ratio"][-1], callback.coefficient)]
    assert len(set(ratios)) == 1 and 0.35 < ratios[0][0] == analyze(model).flops / dense <= 0.5
    assert [entry["epoch"] for entry in callback.run_log["epochs"]] == [0, 1, 2]
    write_report(callback, tmp_path / "report.html")


def test_a_new_callback_on_a_pruned_model_gives_its_figures_against_the_original(capsys):
    model = residual()
    dense = analyze(model).flops
    first = model.fit(X, Y, 8, verbose=0, callbacks=[PruneTrainCallback()]).history
    assert "original_flops_ratio" not in first
    with pytest.warns(UserWarning, match=f"already pruned, to {first['flops_ratio'][0]:.1%} of"):
        second = model.fit(X, Y, 8, verbose=0, callbacks=[PruneTrainCallback()]).history
    share = analyze(model).flops / dense
    assert second["original_flops_ratio"] == [pytest.approx(share)]
    assert f"({share:.1%} of the original's)" in capsys.readouterr().out


def test_dense_epochs_are_spent_once_and_another_model_starts_anew():
    callback = PruneTrainCallback(dense_epochs=1, verbose=False)
    for model in (chain(), chain()):
        logs = model.fit(X, Y, epochs=2, verbose=0, callbacks=[callback]).history
        assert logs["flops_ratio"][0] == 1 and 0.35 < logs["flops_ratio"][1] <= 0.5
    assert model.fit(X, Y, verbose=0, callbacks=[callback]).history["lasso_penalty"][0] > 0


@pytest.mark.parametrize(
    "hook",
    [
        pytest.param("on_train_batch_begin", marks=pytest.mark.slow),
        "on_train_batch_end",
        pytest.param("on_test_batch_begin", marks=pytest.mark.slow),
        "on_epoch_end",
    ],
)
def test_an_interrupted_fit_leaves_nothing_on_the_model_and_goes_on(hook):
    class Interrupt(keras.callbacks.Callback):
        pass

    def interrupt(self, *args, **kwargs):
        if self.model.count_params() < dense.params:
            raise KeyboardInterrupt

    setattr(Interrupt, hook, interrupt)
    model, callback = chain(), PruneTrainCallback(interval=1, target_flops=0.2, verbose=False)
    dense = analyze(model)
    arguments = {"epochs": 8, "validation_data": (X, Y), "verbose": 0}
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y, callbacks=[callback, Interrupt()], **arguments)
    for owner in (model, model.optimizer, *model.layers):
        functions = [f for f in vars(owner).values() if callable(f) and hasattr(f, "__code__")]
        assert not [f for f in functions if "keras_prunetrain" in f.__code__.co_filename]
    assert analyze(model).flops > 0.2 * dense.flops
    model.fit(X, Y, callbacks=[callback], **arguments)
    assert 0.1 < analyze(model).flops / dense.flops <= 0.2


def test_a_layer_that_a_callback_unfreezes_trains_from_the_next_epoch():
    model = chain("adam")
    model.get_layer("out").trainable = False
    model.compile("adam", LOSS)
    unfreeze = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: setattr(model.get_layer("out"), "trainable", True)
    )
    callbacks = [PruneTrainCallback(verbose=False), unfreeze]
    logs = model.fit(X, Y, epochs=4, verbose=0, callbacks=callbacks).history
    assert logs["flops_ratio"][-1] <= 0.5 and model.get_layer("out").bias.numpy().any()


def test_a_callback_that_wraps_ours():
    model, inner = chain(), PruneTrainCallback(verbose=False)
    hooks = ("on_train_begin", "on_epoch_begin", "on_epoch_end", "on_train_end")
    outer = keras.callbacks.Callback()
    vars(outer).update({hook: getattr(inner, hook) for hook in hooks})
    outer.set_model = inner.set_model
    assert model.fit(X, Y, verbose=0, callbacks=[outer]).history["flops_ratio"][0] <= 0.5


@pytest.mark.parametrize("change", ["unfrozen", "another loss"])
@pytest.mark.filterwarnings("ignore:Nothing")
def test_the_penalty_is_calibrated_again_for_a_second_phase(change):
    model, options = chain(), {"target_flops": None, "verbose": False}
    callback = PruneTrainCallback(**options)
    for is_second in (False, True):
        for name in "ab":
            model.get_layer(name).trainable = is_second or change != "unfrozen"
        weight = 0.01 if is_second and change == "another loss" else 1.0
        model.compile(keras.optimizers.SGD(0.0), LOSS, loss_weights=weight)
        logs = model.fit(X, Y, 64, verbose=0, callbacks=[callback]).history
    share = logs["lasso_penalty"][0] / (logs["lasso_penalty"][0] + logs["loss"][0])
    assert share == pytest.approx(0.2, abs=1e-3)
