import itertools

import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import analyze, width_spec
from keras_prunetrain.backends import silence
from keras_prunetrain.graph.cost import Cost, term_sizes
from keras_prunetrain.graph.trained import is_trained
from keras_prunetrain.policy.importance import level_layers
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.search import Search
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.surgery.smaller_copy import smaller_copy
from tests.helpers import chain, images, residual


def tangled():
    inputs = keras.Input((6, 6, 3))
    x = layers.Conv2D(48, 1)(inputs)
    x = layers.Concatenate()([x, layers.Conv2D(32, 3, padding="same", groups=4)(x), x])
    x = layers.Conv2D(40, 1)(layers.DepthwiseConv2D(3, depth_multiplier=2)(x))
    return keras.Model(inputs, layers.Dense(3)(layers.Flatten()(x)))


@pytest.mark.parametrize("make", [chain, residual, tangled])
@pytest.mark.parametrize("target", [0.7, 0.3, 0.0])
def test_plans_meet_the_target_and_fading_makes_them_exact(make, target):
    rng, model = np.random.default_rng(0), make()
    graph = Prunable(model)
    budget, dense = Search(graph, MACS, round_to=8), Cost.of(graph).macs
    scores = Scores(rng.random(graph.size), {key: 20 * rng.random() for key in graph.branches})
    plan = budget.choose(scores, target * dense, target * dense, Plan())
    assert Plan.from_json(graph, plan.to_json(graph)) == plan

    silence(Switches(graph), plan)
    pruned, x = smaller_copy(model, lambda _: plan), images(4)[0]
    np.testing.assert_allclose(pruned(x), model(x), atol=1e-5)
    macs = analyze(pruned).flops / 2
    assert macs <= target * dense if target else macs == budget.floor()
    assert all(width % 8 == 0 or width == 3 for width in width_spec(pruned)["widths"].values())


def test_a_cheap_branch_is_not_cut_far_past_the_budget():
    graph = Prunable(residual())
    scores = Scores(np.ones(graph.size), dict.fromkeys(graph.branches, 8.0))
    target = 0.95 * Cost.of(graph).macs
    plan = Search(graph, MACS, 8).choose(scores, target, target, Plan())
    assert len(plan.channels) == 8 and not plan.cuts


def test_the_lowest_scores_go():
    graph = Prunable(chain())
    first = graph.with_role("writes")[0].ids
    scores = np.ones(graph.size)
    scores[first[5:13]] = 0
    plan = Search(graph, MACS, 8).choose(Scores(scores, {}), 0.9 * Cost.of(graph).macs, 0, Plan())
    assert plan.channels == tuple(first[5:13])


@pytest.mark.parametrize("target", [0.8, 0.6, 0.45, 0.3, 0.15, 0.03])
def test_bfloat16_widths_fill_whole_vectors_unless_the_target_needs_less(target):
    stack = [layers.Conv2D(width, 3, dtype="mixed_bfloat16") for width in (32, 64, 64)]
    head = [layers.GlobalAveragePooling2D(), layers.Dense(3)]
    graph = Prunable(keras.Sequential([keras.Input((12, 12, 3)), *stack, *head]))
    macs = target * Cost.of(graph).macs
    scores = Scores(np.random.default_rng(0).random(graph.size), {})
    plan = Search(graph, MACS, round_to=8).choose(scores, macs, macs, Plan())
    pruned = smaller_copy(graph.model, lambda _: plan)
    assert analyze(pruned).flops / 2 <= max(macs, Search(graph, MACS, round_to=8).floor())
    assert all(layer.filters % 16 == 0 for layer in pruned.layers[:3]) == (target > 0.1)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("target", [0.6, 0.5, 0.3])
def test_the_budget_is_spent_wherever_the_widths_allow(seed, target):
    widths = (16, 32, 64)
    stack = [x for width in widths for x in (layers.Conv3D(width, 3), layers.MaxPool3D())]
    model = keras.Sequential([keras.Input((22, 22, 22, 1)), *stack, layers.Dense(2)])
    graph, rng = Prunable(model), np.random.default_rng(seed)
    dense, scores = Cost.of(graph).macs, np.zeros(graph.size)
    for binding in graph.with_role("writes"):
        scores[binding.ids] = rng.random(len(binding.ids)) * 10 ** rng.uniform(-3, 3)

    def share(a, b, c):
        return (27 * (8000 * a + 512 * a * b + 8 * b * c) + 2 * c) / dense

    shares = [share(*w) for w in itertools.product(*(range(8, w + 1, 8) for w in widths))]
    macs = target * dense
    plan = Search(graph, MACS, 8).choose(Scores(scores, {}), macs, macs, Plan(), 0.03 * dense)
    left = share(*(plan.keep(graph)[b.ids].sum() for b in graph.with_role("writes")[:3]))
    assert left <= target
    assert left >= target - 0.03 or not any(target - 0.03 <= x <= target for x in shares)


def test_a_model_counts_as_trained_once_it_has_been():
    model = residual()
    assert not is_trained(model.weights)
    model.fit(*images(16), verbose=0)
    assert is_trained(model.weights)


def test_levelled_scores_keep_their_order_in_a_layer_and_lose_their_scale():
    graph, rng = Prunable(chain()), np.random.default_rng(0)
    first, second = (binding.ids for binding in graph.with_role("writes")[:2])
    scores = rng.random(graph.size)
    scores[first] *= 1000
    level = level_layers(Scores(scores, {}), graph).channels
    assert level[first].sum() == pytest.approx(level[second].sum())
    np.testing.assert_array_equal(np.argsort(level[first]), np.argsort(scores[first]))


@pytest.mark.parametrize("seed", range(40))
def test_a_small_layer_makes_up_for_what_the_large_ones_just_miss(seed):
    base, rng = residual(), np.random.default_rng(seed)
    head = layers.Dense(3)(layers.Dense(64)(base.get_layer("pool").output))
    graph = Prunable(keras.Model(base.input, head))
    channels = (
        rng.random(graph.size) * np.repeat(10 ** rng.uniform(-1, 1, graph.size), 8)[: graph.size]
    )
    scores, half = (
        Scores(channels, {k: 30 * rng.random() for k in graph.branches}),
        Cost.of(graph).macs / 2,
    )
    plan = Search(graph, MACS, 8).choose(scores, half, half, Plan(), 0.06 * half)
    sizes = term_sizes(graph, plan.keep(graph), plan.removed_calls(graph))
    assert 0.94 * half <= sizes @ [term.macs for term in graph.terms] <= half
