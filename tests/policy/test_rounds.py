import pytest

from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.policy.objective import MACS, WEIGHT_BYTES
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.policy.rounds import Rounds
from keras_prunetrain.policy.timeline import Timeline
from keras_prunetrain.settings import Settings
from tests.budgets import network


def test_cuts_grow_while_they_hold_and_shrink_after_going_back():
    graph, settings, epochs = Prunable(network()), Settings(max_drop=0.01, round_to=1), range(12)
    timeline = Timeline.plan(settings, epochs)
    policy = Rounds(graph, settings, timeline, Cost.of(graph), (), epochs, 100, False)

    def left_after(position, holds):
        """Whether it goes back, and the share that the round then leaves."""
        assert policy.wants_verdict(position) and not policy.wants_verdict(position - 0.1)
        goes_back = policy.judge(position, holds, is_smaller=position > 0)
        policy.start_over(graph, position)
        if holds or goes_back:
            policy.cut_again(position)
        policy.fading = policy.proposal(position + 0.5)
        policy.end_stage(position + 0.5)
        costs = WEIGHT_BYTES, MACS
        return goes_back, max(x.cost(graph, policy.silenced) / x.cost(graph) for x in costs)

    verdicts = [True, True, True, True, False, False, False]
    backs, shares = zip(*(left_after(*pair) for pair in enumerate(verdicts)), strict=True)
    assert backs == (False,) * 6 + (True,)
    assert shares == pytest.approx([0.9, 0.85, 0.79, 0.7, 1, 1, 0.84], abs=0.04)
