"""Importance: what a channel or a branch is worth, going by the gradient scores."""

from collections import defaultdict

import numpy as np

from keras_prunetrain.graph.branches import Branch
from keras_prunetrain.graph.calls import Call
from keras_prunetrain.policy.constants import (
    BRANCH_SHARE,
    DOWNSAMPLING_FACTOR,
    TEMPER,
)
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.policy.scores import Scores


def level_layers(scores: Scores, graph: Prunable) -> Scores:
    """Makes each layer worth the root of its width, shared among its channels as `scores` are.

    In an untrained network, gradients overrate the first layers, whose channels cost the most
    time. What matters there is the room that is left to learn in.
    """
    channels = np.zeros(graph.size)
    worth: dict[Call, float] = defaultdict(float)
    for binding in graph.with_role("writes"):
        own = scores.channels[binding.ids]
        shares = own / own.sum() if own.any() else np.full(len(own), 1 / len(own))
        value = np.sqrt(graph.grains[binding.ids].sum())
        worth[binding.call] += value
        np.add.at(channels, binding.ids, value * shares)
    median = np.median([*scores.branches.values()] or 0)
    branches = {}
    for key, score in scores.branches.items():
        value = sum(worth.get(call, 0) for call in graph.branches[key].calls)
        branches[key] = float(value * (score / median if median else 1) ** TEMPER)
    return Scores(channels, branches)


def discount_branches(scores: Scores, graph: Prunable) -> Scores:
    """Training wins back a lost branch sooner than many thinned layers."""
    branches = {}
    for key, score in scores.branches.items():
        factor = DOWNSAMPLING_FACTOR if downsamples(graph.branches[key]) else 1
        branches[key] = BRANCH_SHARE * factor * score
    return Scores(scores.channels, branches)


def downsamples(branch: Branch) -> bool:
    return any(np.max(getattr(call.operation, "strides", None) or 1) > 1 for call in branch.calls)


def importance(scores: Scores, graph: Prunable) -> Scores:
    return discount_branches(level_layers(scores, graph), graph)
