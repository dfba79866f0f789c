"""A few ways to turn the channels' costs into scores. Each may lead to another plan."""

from collections.abc import Iterator

import numpy as np

from keras_prunetrain.policy.importance import level_layers
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.policy.scores import Scores

# A branch's score is its cost, or so much more that it goes only if the budget needs that.
BRANCH_FACTORS = (1.0, 1e6)


def candidates(graph: Prunable, costs: np.ndarray, is_learning: bool) -> Iterator[Scores]:
    """A branch costs what all the inputs of its last kernel do: only a constant is left then.

    If the model `is_learning` its task, each layer needs room, whatever it passes on today.
    """
    readers = {binding.call: binding for binding in graph.with_role("reads")}
    branches = {}
    for key, branch in graph.branches.items():
        last = [readers[call].ids for call in branch.calls if call in readers][-1:]
        branches[key] = float(costs[np.unique(last[0])].sum()) if last else np.inf
    if is_learning:
        level = level_layers(Scores(costs, branches), graph)
        yield Scores(level.channels, {k: BRANCH_FACTORS[-1] * x for k, x in level.branches.items()})
        return
    for factor in BRANCH_FACTORS:
        yield Scores(costs, {key: factor * cost for key, cost in branches.items()}, add_up=True)
    if graph.norms:
        # A cost leaves out what a channel's loss does to a norm over all of them.
        is_normalized = np.isin(np.arange(graph.size), np.concatenate([x.ids for x in graph.norms]))
        yield Scores(costs * np.where(is_normalized, BRANCH_FACTORS[-1], 1), branches, add_up=True)
