import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain import analyze, width_spec
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.sparsity.budget import Budget, Scores
from keras_prunetrain.sparsity.plan import Plan, Prunable
from keras_prunetrain.surgery.fading import Fader
from keras_prunetrain.surgery.prune import apply_plan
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
    budget, dense = Budget(graph, round_to=8), Cost.of(graph).macs
    scores = Scores(rng.random(graph.size), {key: 20 * rng.random() for key in graph.branches})
    plan = budget.choose(scores, target * dense, target * dense, Plan())
    assert Plan.from_json(graph, plan.to_json(graph)) == plan

    Fader(graph, Plan(), plan).apply(0.0)
    pruned, x = apply_plan(graph, plan), images(4)[0]
    np.testing.assert_allclose(pruned(x), model(x), atol=1e-5)
    macs = analyze(pruned).flops / 2
    assert macs <= target * dense if target else macs == budget.floor()
    assert all(width % 8 == 0 or width == 3 for width in width_spec(pruned)["widths"].values())


def test_a_cheap_branch_is_not_cut_far_past_the_budget():
    graph = Prunable(residual())
    scores = Scores(np.ones(graph.size), dict.fromkeys(graph.branches, 8.0))
    target = 0.95 * Cost.of(graph).macs
    plan = Budget(graph, 8).choose(scores, target, target, Plan())
    assert len(plan.channels) == 8 and not plan.cuts


def test_the_lowest_scores_go():
    graph = Prunable(chain())
    first = graph.with_role("writes")[0].ids
    scores = np.ones(graph.size)
    scores[first[5:13]] = 0
    plan = Budget(graph, 8).choose(Scores(scores, {}), 0.9 * Cost.of(graph).macs, 0, Plan())
    assert plan.channels == tuple(first[5:13])


@pytest.mark.parametrize("target", [0.8, 0.6, 0.45, 0.3, 0.15, 0.03])
def test_bfloat16_widths_fill_whole_vectors_unless_the_target_needs_less(target):
    stack = [layers.Conv2D(width, 3, dtype="mixed_bfloat16") for width in (32, 64, 64)]
    head = [layers.GlobalAveragePooling2D(), layers.Dense(3)]
    graph = Prunable(keras.Sequential([keras.Input((12, 12, 3)), *stack, *head]))
    macs = target * Cost.of(graph).macs
    scores = Scores(np.random.default_rng(0).random(graph.size), {})
    pruned = apply_plan(graph, Budget(graph, round_to=8).choose(scores, macs, macs, Plan()))
    assert analyze(pruned).flops / 2 <= max(macs, Budget(graph, round_to=8).floor())
    assert all(layer.filters % 16 == 0 for layer in pruned.layers[:3]) == (target > 0.1)
