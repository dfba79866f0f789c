"""What every public function must do with a model that has been trained and pruned once."""

import itertools
import json
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain import (
    PruneTrainCallback,
    analyze,
    export_model,
    fit,
    preview,
    prune,
    width_spec,
    write_report,
)
from keras_prunetrain.backends import inference
from tests.saving.ways_out import assert_same

TICK = 6


def use_fast_clock(monkeypatch):
    """Every timing loop still runs its networks, but only once, and each takes `TICK` seconds."""
    clock = SimpleNamespace(perf_counter=itertools.count(step=TICK).__next__)
    monkeypatch.setattr(inference, "time", clock)
    monkeypatch.setattr(inference, "BATCH_SIZES", (1,))


@contextmanager
def strictly():
    """Our own warnings are errors."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="keras_prunetrain")
        warnings.filterwarnings("error", "Gradients do not exist")
        warnings.filterwarnings("ignore", "This model is already pruned")
        yield


def assert_is_described(model, callback, folder):
    """By `analyze`, `width_spec` and `write_report`."""
    log, account = callback.run_log, analyze(model)
    assert account.flops == log["epochs"][-1]["cost"]["flops"]
    assert account.params == model.count_params()
    widths = json.loads(json.dumps(width_spec(model)))["widths"]
    assert sorted(widths.values()) == sorted(x["after"] for x in log["layers"] if x["after"])
    write_report(callback, folder / "report.html")
    assert f"{model.count_params():,}" in (folder / "report.html").read_text()
    assert bool(log["inference"]) == _has_call(model)


def assert_is_copied(network, x, folder):
    """By `preview`, `export_model` and `prune`, which leave it as it is. `x` is one batch."""
    expected, params = network(x), network.count_params()
    whole, smaller = preview(network, [{"target_size": 0.9}], round_to=1, data=(x,)).rows
    assert whole.params == params and smaller.params <= 0.9 * params
    assert whole.flops_ratio == 1 > smaller.flops_ratio

    export = export_model(network, folder / "checked", "saved_model", data=x, verbose=False)
    assert export.error < 1e-3

    copy = prune(network)
    assert type(copy) is type(network) and copy.count_params() <= params
    assert_same(copy(x), expected)
    # Any layer that the two shared would now show in the original's outputs.
    copy.set_weights([np.zeros_like(weight) for weight in copy.get_weights()])
    assert_same(network(x), expected)
    assert network.count_params() == params


def assert_meets_further_budgets(model, data, folder, is_scored=True, **options):
    """In the driver, unless it has a preprocessor. If it `is_scored`, `max_drop` is among them."""
    params = model.count_params()
    dataset = tf.data.Dataset.from_tensor_slices(data if len(data) > 1 else data[0])
    options |= {"target_size": 0.9, "round_to": 1}
    if _has_call(model):
        options["target_latency"] = f"{2 * TICK}s"
    if is_scored:
        options |= {"max_drop": 0.99, "interval": 1, "validation_data": dataset.take(8).batch(8)}
    arguments = {"batch_size": 8, "checkpoint_dir": folder / "checkpoints"}
    with strictly():
        if getattr(model, "preprocessor", None) is None:
            logs = fit(model, dataset.batch, verbose=0, **arguments, **options).history
        else:
            held_out = {"validation_data": options.pop("validation_data")}
            callbacks = [PruneTrainCallback(**options)]
            logs = model.fit(dataset.batch(8), callbacks=callbacks, verbose=0, **held_out).history
    assert logs["params"][-1] == model.count_params() <= 0.9 * params
    assert all(np.isfinite(values).all() for values in logs.values())


def _has_call(model):
    """A trainer may have none, and then has no latency."""
    return type(model).call is not keras.Model.call
