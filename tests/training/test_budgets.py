"""One contract for every budget: train, kill and resume, two replicas, save and load."""

import contextlib
import re

import keras
import numpy as np
import pytest

from keras_prunetrain import PruneTrainCallback, analyze, fit, load_weights, write_report
from keras_prunetrain.settings import OTHER_BUDGETS
from keras_prunetrain.training.callback import adapter_of
from tests import budgets
from tests.budgets import HELD_OUT, X, Y, network, seconds, trained, weight_bytes
from tests.helpers import ON_TENSORFLOW, assert_same_weights, batches


def accuracy(model):
    return (model.predict(HELD_OUT[0], 96, verbose=0).argmax(1) == HELD_OUT[1]).mean()


def within(value, limit, least=0.9):
    return least * limit <= value <= limit


# The arguments, and whether a model keeps to them, given the dense one.
BUDGETS = {
    "target_flops": (
        {"target_flops": 0.4},
        lambda new, old: within(analyze(new).flops, 0.4 * analyze(old).flops),
    ),
    "target_size": ({"target_size": "100kB"}, lambda new, old: within(weight_bytes(new), 1e5)),
    "target_latency": (
        {"target_latency": 0.6},
        lambda new, old: within(seconds(new), 0.6 * seconds(old), 0.85),
    ),
    "max_drop": (
        {"max_drop": 0.05, "interval": 1},
        lambda new, old: (
            accuracy(new) >= accuracy(old) - 0.05 and weight_bytes(new) < 0.7 * weight_bytes(old)
        ),
    ),
}
each_budget = pytest.mark.parametrize("options, holds", BUDGETS.values(), ids=BUDGETS)


@pytest.fixture(autouse=True)
def timed(monkeypatch):
    return budgets.use_made_up_clock(monkeypatch)


def train(model, epochs=3, **options):
    callback = PruneTrainCallback(**options)
    model.fit(X, Y, 16, epochs, 0, [callback], validation_data=HELD_OUT)
    return callback


def test_the_contract_has_every_budget():
    assert set(BUDGETS) == {"target_flops", *OTHER_BUDGETS}


@each_budget
def test_a_budget_holds_and_comes_back_from_its_files(options, holds, tmp_path):
    train(model := trained(), **options)
    assert holds(model, trained())
    model.save(tmp_path / "model.keras")
    model.save_weights(path := tmp_path / "model.weights.h5")
    for loaded in (
        keras.models.load_model(tmp_path / "model.keras"),
        load_weights(network(), path),
    ):
        np.testing.assert_allclose(loaded(X[:4]), model(X[:4]), atol=1e-5)


@each_budget
def test_a_budget_holds_on_two_replicas(options, holds, mirrored):
    weights = budgets.trained_weights()
    with mirrored.scope():
        model = trained(weights)
    with contextlib.nullcontext() if ON_TENSORFLOW else mirrored.scope():
        train(model, **options)
        assert holds(model, trained())


@pytest.mark.tensorflow
@each_budget
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_model(options, holds, timed, tmp_path):
    def run(folder, callbacks=()):
        model, data = trained(), batches(X, Y)
        shared = {
            "epochs": 3,
            "batch_size": 16,
            "validation_data": batches(*HELD_OUT),
            "verbose": 0,
        }
        # With two stages, the checked choice comes after the first checkpoint.
        stages = {"interval": 0.75} if "target_latency" in options else {}
        fit(model, data, checkpoint_dir=folder, callbacks=callbacks, **shared, **options, **stages)
        return model

    whole = run(None)
    with pytest.raises(ZeroDivisionError):
        run(tmp_path, [keras.callbacks.LambdaCallback(on_epoch_end=lambda e, _: e == 1 and 1 / 0)])
    timed.clear()
    resumed = run(tmp_path)
    assert_same_weights(resumed.get_weights(), whole.get_weights(), 1e-6)
    assert holds(resumed, trained()) and not timed


def test_several_budgets_all_hold_and_a_later_fit_cuts_no_more():
    model, dense = network(), network()
    callback = train(model, 2, target_flops=0.5, target_size=0.3, target_latency="1.7ms")
    fills = analyze(model).flops / analyze(dense).flops / 0.5, seconds(model) / 1.7e-3
    assert 0.85 <= max(*fills, weight_bytes(model) / weight_bytes(dense) / 0.3) <= 1
    size = model.count_params()
    model.fit(X, Y, 16, verbose=0, callbacks=[callback])
    assert model.count_params() == size


@pytest.mark.parametrize("options", [{"target_size": "1GB"}, {"target_latency": 1}], ids=str)
def test_a_model_within_its_budget_stays_whole(options):
    train(model := network(), 1, **options)
    assert model.count_params() == network().count_params()


@pytest.mark.parametrize("name, value", [("target_size", "1kB"), ("target_latency", "1us")])
def test_an_unreachable_budget_is_refused_with_the_least_that_works(name, value):
    before = (model := network()).get_weights()
    with pytest.raises(ValueError, match=f"{name}='{value}' can't be reached") as refusal:
        train(model, **{name: value})
    assert_same_weights(model.get_weights(), before)
    least = re.search(r"this model is (\S+ \w+)", str(refusal.value))[1]
    train(model, 1, **{name: least})
    figure = weight_bytes(model) / 1e6 if name == "target_size" else 1e3 * seconds(model)
    assert within(figure, float(least.split()[0]))


@pytest.mark.parametrize(
    "name, form, values",
    [
        ("target_size", '"2MB"', [2, 0, -1, "2", "2 ms", "big", "1,5MB", "0MB", True, np.nan, [1]]),
        ("target_latency", '"5ms"', [5, "5MB", "5 min", "", np.inf]),
        ("max_drop", '0.01 or "1%"', [1, -0.01, "1 point", False]),
    ],
)
def test_a_malformed_budget_shows_the_accepted_forms(name, form, values):
    for value in values:
        with pytest.raises(ValueError, match=f"`{name}` must be .*{form}"):
            PruneTrainCallback(**{name: value})


def test_the_forms_of_a_budget():
    sizes = [OTHER_BUDGETS["target_size"](x) for x in ("2MB", " 2 mb", "1.5KiB", "25%", ".5", 1)]
    assert [size.of(100) for size in sizes] == [2e6, 2e6, 1536, 25, 50, 100]
    times = [OTHER_BUDGETS["target_latency"](x).of(0) for x in ("5ms", "0.005 s", "5000µs")]
    assert times == pytest.approx([0.005] * 3)


def test_the_flops_have_their_default_only_without_another_budget():
    given = [{}, {"target_size": 0.5}, {"max_drop": 0}, {"max_drop": 0, "target_flops": 0.5}]
    shares = [adapter_of(PruneTrainCallback(**x)).settings.target_flops for x in given]
    assert shares == [0.5, None, None, 0.5]


def test_the_report_has_the_accuracy_before_the_cut(tmp_path):
    before = accuracy(model := trained())
    write_report(train(model, 1), path := tmp_path / "report.html")
    for text in (f"{before:.1%} before the cut", "Size of the weights", "Latency at batch 1"):
        assert text in path.read_text()
    write_report(train(network(), 1), path)
    assert "before the cut" not in path.read_text()
