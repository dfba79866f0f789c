import json

import numpy as np
import pytest

from keras_prunetrain.measuring.bench import planned_copy
from keras_prunetrain.measuring.table import LatencyTable
from keras_prunetrain.policy.objective import MACS, WEIGHT_BYTES, Objective
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.policy.search import Search
from tests.budgets import network, weight_bytes


def half_of(graph):
    scores = Scores(np.random.default_rng(0).random(graph.size), {})
    return Search(graph, MACS, 1).choose(scores, *[MACS.cost(graph) / 2] * 2, Plan())


def test_the_table_gives_the_time_of_widths_that_it_hasnt_seen():
    """Where each multiply-accumulate takes a nanosecond, and a call 100 microseconds."""
    graph, table, again = Prunable(network()), LatencyTable(), LatencyTable()
    probes = table.missing(graph)
    seconds = [1e-4 + 1e-9 * np.prod([*x.shape[1:3], *x.kernel_shape]) for x in probes]
    table.add(graph, probes, seconds, 1e-4 + 1e-9 * MACS.cost(graph))
    again.set_state(json.loads(json.dumps(table.get_state())))
    plan = half_of(graph)
    assert Objective(table.items).cost(graph, plan) == pytest.approx(MACS.cost(graph, plan), 0.15)
    assert Objective(again.items).cost(graph, plan) == Objective(table.items).cost(graph, plan)
    assert len(again.missing(graph)) == 1


def test_the_weights_bytes_are_counted_exactly():
    plan = half_of(graph := Prunable(network()))
    assert WEIGHT_BYTES.cost(graph, plan) == pytest.approx(weight_bytes(planned_copy(graph, plan)))
