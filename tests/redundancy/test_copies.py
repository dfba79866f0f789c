"""Channels that are exact copies of others go first, and the outputs stay.

`PRUNETRAIN_GRAPHS=start:stop` chooses the seeds of the random graphs.
"""

import os

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import analyze, prune
from keras_prunetrain.graph.families import families, units_of
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Plan, Prunable
from tests.random_graphs import weights
from tests.random_graphs.generator import generate
from tests.surgery.test_random_graphs import random_case, run

SEEDS = range(*map(int, os.environ.get("PRUNETRAIN_GRAPHS", "0:70:7").split(":")))


def assert_close(smaller, model, inputs):
    pairs = zip(*(keras.tree.flatten(run(x, inputs)) for x in (smaller, model)), strict=True)
    for new, old in pairs:
        np.testing.assert_allclose(new, old, rtol=0, atol=2e-3 * np.abs(old).max())


def with_twins(graph, rng):
    """Makes a third of the channels twins of others. Returns the plan that removes those.

    A norm over the channels counts a twin too, and a recurrent kernel isn't refitted.
    """
    units, stuck = units_of(graph), graph.pinned.copy()
    for norm in graph.norms:
        stuck[norm.ids] = True
    for binding in graph.bindings:
        stuck[binding.ids] |= "recurrent" in binding.variable.name or not binding.variable.trainable
    keep = np.ones(graph.size, bool)
    source = np.arange(graph.size)
    for members in families(graph, units, np.bincount(units, stuck) == 0):
        members = rng.permutation(members)
        for twin, original in zip(members[: len(members) // 3], members[::-1], strict=False):
            source[units == twin], keep[units == twin] = np.flatnonzero(units == original), False
    for binding in graph.with_role("writes", "follows"):
        ids, value = binding.ids, binding.variable.numpy()
        places = np.arange(len(ids))
        for twin in np.intersect1d(ids, np.flatnonzero(~keep)):
            places[ids == twin] = np.flatnonzero(ids == source[twin])
        binding.variable.assign(value.take(places, binding.axis))
        if hasattr(binding.call.operation, "finalize_state"):
            binding.call.operation.finalize_state()
    return Plan.keeping(keep)


@pytest.mark.parametrize("seed", SEEDS)
def test_twins_in_a_random_graph(seed, monkeypatch):
    monkeypatch.setattr(weights, "zero_channels", lambda g: set())
    with random_case(seed) as case:
        model, rng = case.model, np.random.default_rng(seed)
        data = keras.tree.map_structure(
            lambda x: rng.normal(size=(320, *x.shape[1:])).astype("float32"), case.inputs
        )
        graph = Prunable(model, (), [x.shape for x in keras.tree.flatten(case.inputs)])
        share = MACS.cost(graph, with_twins(graph, rng)) / MACS.cost(graph) + 1e-9
        smaller = prune(model, round_to=1, target_flops=min(share, 1), data=data)
        flops = [analyze(x, data=(case.inputs,)).flops for x in (smaller, model)]
        assert flops[0] <= share * flops[1]
        assert_close(smaller, model, case.inputs)


def test_the_default_seeds_have_twins_to_find(monkeypatch):
    monkeypatch.setattr(weights, "zero_channels", lambda g: set())
    graphs = [Prunable(generate(seed).model) for seed in range(0, 70, 7)]
    assert sum(bool(with_twins(graph, np.random.default_rng(0))) for graph in graphs) >= 7


class Product(keras.Layer):
    def __init__(self, how):
        super().__init__()
        self.how = how

    def build(self, shape):
        self.w = self.add_weight((shape[-1], 4))

    def call(self, x):
        return self.how(x, self.w)


def own(how):
    return pytest.param(lambda: Product(how), marks=pytest.mark.tensorflow)


READERS = {
    "dense": lambda: layers.Dense(4),
    "padded": lambda: layers.Conv1D(4, 3, padding="same"),
    "strided, with no bias": lambda: layers.Conv1D(4, 2, 2, use_bias=False),
    "transposed": lambda: layers.Conv1DTranspose(4, 3, 2),
    "einsum": lambda: layers.EinsumDense("abc,cd->abd", (None, 4), bias_axes="d"),
    "recurrent": lambda: layers.GRU(4),
    "flattened": lambda: keras.Sequential([layers.Flatten(), layers.Dense(4)]),
    "under batch norm": lambda: keras.Sequential([layers.Dense(4), layers.BatchNormalization()]),
    "own operator": own(lambda x, w: x @ w),
    "own einsum": own(lambda x, w: keras.ops.einsum("abc,cd->abd", x, w)),
}


@pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
def test_mixes_of_other_channels_go_before_weaker_ones_of_their_own(reader):
    """Twelve channels span six directions. The sixth is faint, and only one channel has it."""
    rng, first = np.random.default_rng(0), layers.Dense(12, use_bias=False)
    model = keras.Sequential([keras.Input((5, 6)), first, reader()])
    kernel = rng.normal(size=(6, 12))
    kernel[5], kernel[:, 3] = 0, 0.05 * np.eye(6)[5]
    first.kernel.assign(kernel)
    x = rng.normal(size=(192, 5, 6)).astype("float32")
    graph = Prunable(model)
    six = Plan(tuple(graph.with_role("writes")[0].ids[6:].tolist()))
    share = MACS.cost(graph, six) / MACS.cost(graph) + 1e-6
    smaller = prune(model, round_to=1, target_flops=share, data=x)
    assert smaller.layers[0].units == 6
    assert np.linalg.matrix_rank(smaller.layers[0].kernel.numpy(), 1e-4) == 6
    assert_close(smaller, model, x[:8] * 2)


def test_a_head_that_repeats_another_goes():
    inputs, attention = keras.Input((5, 8)), layers.MultiHeadAttention(4, 8)
    model = keras.Model(inputs, attention(inputs, inputs))
    for weight in attention.weights[:6]:
        value = 3 * weight.numpy()
        value[..., 2, :] = value[..., 0, :]
        weight.assign(value)
    x = np.random.default_rng(0).normal(size=(128, 5, 8)).astype("float32")
    smaller = prune(model, round_to=1, target_flops=0.76, data=x)
    assert smaller.layers[-1].num_heads == 3
    assert_close(smaller, model, x[:8])
