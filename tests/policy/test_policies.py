"""Deciding is pure, and its state is explicit."""

import json

import numpy as np
import pytest

from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.policy.budget import Budget
from keras_prunetrain.policy.objective import MACS, Objective
from keras_prunetrain.policy.paper_rule import PaperRule
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.search import Search
from keras_prunetrain.policy.timeline import Timeline
from keras_prunetrain.settings import Settings
from tests.helpers import assert_same_weights, chain, kill


@pytest.mark.parametrize("kind, arguments", [(PaperRule, ()), (Budget, (0.3, True))])
def test_a_policy_changes_no_weight_and_goes_on_from_its_state(kind, arguments):
    model, settings = kill(chain(), range(8)), Settings()
    graph, before = Prunable(model), model.get_weights()
    first, second = (
        kind(graph, settings, Timeline.plan(settings, range(10)), Cost.of(graph), *arguments)
        for _ in range(2)
    )
    first.fading = first.proposal(0.5)
    second.set_state(json.loads(json.dumps(first.get_state())), graph)
    for policy in (first, second):
        assert policy.is_due(0.5, 1, policy.end_stage(1))
    assert (plan := first.removable()) == second.removable()
    assert MACS.cost(graph, plan) <= (0.3 if kind is Budget else 0.8) * MACS.cost(graph)
    assert_same_weights(model.get_weights(), before)


def test_the_search_meets_another_objective():
    graph, weights = Prunable(chain()), Objective.of_terms(lambda term: term.weights)
    kernels = sum(w.size for w in graph.model.get_weights() if w.ndim > 1)
    assert weights.cost(graph) == kernels
    scores, limit = Scores(np.ones(graph.size), {}), 0.4 * kernels
    plan = Search(graph, weights, 1).choose(scores, limit, limit, Plan())
    assert 0.9 * limit < weights.cost(graph, plan) <= limit
