"""Prunes random graphs whose dead channels are known.

`PRUNETRAIN_GRAPHS=start:stop` chooses the seeds, for example `1000:3000`.
"""

import itertools
import os
import re
import warnings
from contextlib import contextmanager

import keras
import numpy as np
import pytest
from keras import layers

import keras_prunetrain
from keras_prunetrain.backends import as_silenced, silence
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.internals.hollowing import is_hollow
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.search import Search
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.surgery.architecture import Architecture
from tests.helpers import ON_TENSORFLOW
from tests.random_graphs.catalogue import PARTS
from tests.random_graphs.generator import ALL_PARTS, generate

DEFAULT_SEEDS = range(70)
QUICK_SEEDS = range(20)


def chosen_seeds():
    if text := os.environ.get("PRUNETRAIN_GRAPHS"):
        return range(*map(int, text.split(":")))
    return [
        s if s in QUICK_SEEDS else pytest.param(s, marks=pytest.mark.slow) for s in DEFAULT_SEEDS
    ]


@contextmanager
def random_case(seed):
    case = generate(seed)
    try:
        yield case
    except Exception as error:
        if re.search("only supports (the )?ND?HWC", str(error)):
            from keras_prunetrain.backends.tensorflow.private.gradients import uses_onednn

            if not uses_onednn():
                pytest.skip("Without oneDNN, the CPU lacks some channels-first convolutions.")
        error.add_note(str(case))
        raise


def run(model, inputs):
    return keras.tree.map_structure(np.array, model(inputs, training=False))


def assert_outputs(model, inputs, expected):
    actual = run(model, inputs)
    keras.tree.assert_same_structure(actual, expected)
    for a, b in zip(keras.tree.flatten(actual), keras.tree.flatten(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-4, equal_nan=False, strict=True)


def layers_by_name(model, found=None):
    found = {} if found is None else found
    for layer in model.parts.values() if hasattr(model, "parts") else model.layers:
        if isinstance(layer, layers.InputLayer) or not isinstance(layer, keras.Layer):
            continue
        assert found.setdefault(layer.name, layer) is layer, f"{layer.name} is no longer shared"
        if is_model(layer):
            layers_by_name(layer, found)
    return found


def widths(layer):
    """Reads a layer's input and output widths off its kernels."""
    kind = type(layer).__name__
    if "Separable" in kind:
        return layer.depthwise_kernel.shape[-2], layer.pointwise_kernel.shape[-1]
    rows, columns = layer.kernel.shape[-2:]
    if "Depthwise" in kind:
        return rows, rows * columns
    if "Transpose" in kind:
        return columns, rows
    return rows * getattr(layer, "groups", 1), columns


def trainability(layer):
    return layer.trainable, [weight.trainable for weight in layer.weights if not is_model(layer)]


def is_model(layer):
    return isinstance(layer, keras.Model) or hasattr(layer, "parts")


def assert_structure(case, pruned):
    before, after = layers_by_name(case.model), layers_by_name(pruned)
    assert set(before) - set(after) == case.removed
    # An emptied branch's `+` has no layer name to hand on, so its stand-in has a new one.
    for name in case.replaced | (set(after) - set(before)):
        assert case.removed and type(after[name]) in (layers.Identity, layers.Rescaling), name
    assert {name: widths(after[name]) for name in case.widths} == case.widths
    for name in set(before) - case.removed - case.replaced:
        assert type(after[name]) is type(before[name]), name
        assert trainability(after[name]) == trainability(before[name]), name


def snapshot(model):
    return {
        name: (id(layer), trainability(layer), [w.tolist() for w in layer.get_weights()])
        for name, layer in layers_by_name(model).items()
    }


@pytest.mark.parametrize("seed", chosen_seeds())
def test_dead_channels_go_and_outputs_stay(seed, tmp_path):
    with random_case(seed) as case:
        expected = run(case.model, case.inputs)
        original = snapshot(case.model)

        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Pruning changed")
            pruned = keras_prunetrain.prune(case.model)

        assert_outputs(pruned, case.inputs, expected)
        if any(
            "Keras 3.16" in why for why in keras_prunetrain.analyze(case.model).protected.values()
        ):
            assert keras.version().startswith("3.15")
            return
        assert_structure(case, pruned)
        assert snapshot(case.model) == original
        assert_outputs(case.model, case.inputs, expected)
        if seed % 10 == 0:
            assert_outputs(keras_prunetrain.prune(pruned), case.inputs, expected)
            if case.reloads:
                path = tmp_path / "pruned.keras"
                pruned.save(path)
                assert_outputs(keras.saving.load_model(path), case.inputs, expected)


def fade_and_cut(case, branch_scores=1.0):
    """Cuts the model to 40% by random scores. Returns its outputs at the end of the fade."""
    graph, rng = Prunable(case.model), np.random.default_rng(case.seed)
    channels = rng.random(graph.size)
    scores = Scores(channels, {key: branch_scores * rng.random() for key in graph.branches})
    macs = 0.4 * Cost.of(graph).macs
    plan, switches = Search(graph, MACS, 1).choose(scores, macs, macs, Plan()), Switches(graph)
    silence(switches, plan)
    with as_silenced(switches, plan):
        faded = run(case.model, case.inputs)
    Architecture.own(case.model).shrink(graph, plan)
    return faded


def every(nth):
    return chosen_seeds()[:: 1 if "PRUNETRAIN_GRAPHS" in os.environ else nth]


@pytest.mark.parametrize("seed", every(3))
def test_whatever_the_budget_has_faded_goes_and_outputs_stay(seed):
    with random_case(seed) as case:
        assert_outputs(case.model, case.inputs, fade_and_cut(case))


def steps_taken(case, jit_compile, *callbacks, optimizer=None):
    """How three steps move each weight, and their loss. The model is then put back as it was."""
    model = case.model
    before = [(variable, variable.numpy()) for variable in model.variables]
    targets = keras.tree.map_structure(np.ones_like, run(model, case.inputs))
    model.compile(optimizer or keras.optimizers.SGD(1e-3), "mse", jit_compile=jit_compile)
    start = [weight.numpy() for weight in model.weights]
    data = keras.tree.map_structure(lambda x: np.concatenate([x] * 3), (case.inputs, targets))
    logs = model.fit(*data, batch_size=2, shuffle=False, callbacks=list(callbacks), verbose=0)
    moves = [weight.numpy() - value for weight, value in zip(model.weights, start, strict=True)]
    for variable, value in before:
        variable.assign(value)
    return np.concatenate([np.ravel(move) for move in moves]), logs.history["loss"]


def assert_the_fast_step_equals_the_stock_one(case, jit_compile):
    callback = keras_prunetrain.PruneTrainCallback(target_flops=1, penalty_ratio=0, threshold=0)
    assert_same_steps(steps_taken(case, jit_compile), steps_taken(case, jit_compile, callback))


def assert_same_steps(stock, fast):
    assert stock[0].any()
    np.testing.assert_allclose(fast[0], stock[0], atol=2e-3 * np.abs(stock[0]).max() + 1e-6)
    np.testing.assert_allclose(fast[1], stock[1], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", every(7))
def test_a_pruned_graph_trains_as_in_stock_keras(seed):
    with random_case(seed) as case:
        fade_and_cut(case, branch_scores=0.0)
        assert_the_fast_step_equals_the_stock_one(
            case, jit_compile=seed % 3 == 1 or not ON_TENSORFLOW
        )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("turn", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in (1, 2))])
@pytest.mark.tensorflow
def test_so_does_one_with_an_emptied_block_of_the_users(turn):
    with random_case(sorted(PARTS).index("own_residual_block") + turn * len(PARTS)) as case:
        assert_outputs(case.model, case.inputs, fade_and_cut(case, branch_scores=0.0))
        assert any(map(is_hollow, layers_by_name(case.model).values()))
        assert_the_fast_step_equals_the_stock_one(case, jit_compile=turn == 1)


def with_a_wide_convolution(seed):
    """The first case from `seed` on that has one, if any width counts as wide."""
    from keras_prunetrain.backends.tensorflow.kernels import winograd

    for case in map(generate, itertools.count(seed)):
        wide = [x for x in case.model.layers if x.weights and winograd.overrides(x, 1)]
        if any(min(side or 0 for side in x.output.shape[1:3]) > 1 for x in wide):
            return case


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", every(17))
@pytest.mark.tensorflow
def test_so_do_winograds_method_the_fused_updates_and_the_summed_penalty(seed, monkeypatch):
    from keras_prunetrain.backends.tensorflow.kernels import winograd

    calls, convolve = [], winograd.convolve
    monkeypatch.setattr(winograd, "convolve", lambda *xs: calls.append(1) or convolve(*xs))
    monkeypatch.setattr(winograd, "min_width", lambda dtype: 0)
    monkeypatch.setattr(winograd, "MIN_TILES", 0)
    case = with_a_wide_convolution(seed)
    for weight in case.model.trainable_weights[::2]:
        weight.regularizer = keras.regularizers.L2(0.01)

    def steps(fast_step):
        options = {"target_flops": None, "finetune_epochs": 0, "threshold": 0}
        callback = keras_prunetrain.PruneTrainCallback(**options, fast_step=fast_step)
        # Under a small epsilon, Adam would make whole steps of rounding errors.
        adam, sgd = keras.optimizers.Adam(1e-3, epsilon=0.1), keras.optimizers.SGD(1e-3, 0.9)
        return steps_taken(case, False, callback, optimizer=adam if seed % 2 else sgd)

    assert_same_steps(steps(False), steps(True))
    assert calls


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", every(97))
@pytest.mark.tensorflow
@pytest.mark.parametrize("kernel", ["convolve", "_by_taps"])
def test_so_do_the_kernels_for_wide_bfloat16_layers(kernel, seed, monkeypatch):
    from keras_prunetrain.backends.tensorflow.kernels import conv_gradients, winograd

    module = winograd if kernel == "convolve" else conv_gradients
    calls, stock_kernel = [], getattr(module, kernel)
    monkeypatch.setattr(module, kernel, lambda *xs: calls.append(1) or stock_kernel(*xs))
    monkeypatch.setattr(winograd, "min_width", lambda dtype: 0)
    case = with_a_wide_convolution(seed)
    for layer in (x for x in case.model.layers if x.weights and winograd.overrides(x, 1)):
        layer.dtype_policy = "mixed_bfloat16"
    limits = {"BFLOAT16_SIDES": range(2, 65 if module is winograd else 0), "BFLOAT16_TILES": 0}
    limits |= {"MIN_CHANNELS": 0, "TAPS_CHANNELS": 0, "uses_onednn": lambda: True}
    for name, value in (limits | {"MAX_POSITIONS": {"bfloat16": 4096}}).items():
        monkeypatch.setattr(winograd if name.startswith("BF") else conv_gradients, name, value)
    callback = keras_prunetrain.PruneTrainCallback(target_flops=1, penalty_ratio=0, threshold=0)
    stock, fast = steps_taken(case, False)[0], steps_taken(case, False, callback)[0]
    assert np.linalg.norm(fast - stock) < 0.05 * np.linalg.norm(stock) and calls


@pytest.mark.tensorflow
def test_the_default_seeds_use_every_part_and_leave_work_to_do():
    cases = [generate(seed) for seed in DEFAULT_SEEDS]
    assert {name for case in cases for name in case.parts} == ALL_PARTS
    assert sum(any(case.dead_outputs.values()) for case in cases) > 0.8 * len(cases)


@pytest.mark.parametrize("seed", chosen_seeds()[::10])
def test_the_channels_expected_to_go_do_not_reach_the_outputs(seed):
    with random_case(seed) as case:
        expected = run(case.model, case.inputs)
        named = layers_by_name(case.model)
        for name, positions in case.dead_outputs.items():
            if named[name].use_bias:
                bias = np.array(named[name].bias)
                bias[positions] += 3
                named[name].bias.assign(bias)
        assert_outputs(case.model, case.inputs, expected)
