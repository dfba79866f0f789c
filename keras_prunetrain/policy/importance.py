"""Importance: what a channel or a branch is worth, as a chain of steps on the gradient scores."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from keras_prunetrain.graph.branches import Branch
from keras_prunetrain.graph.calls import Call
from keras_prunetrain.policy.constants import (
    BRANCH_SHARE,
    DOWNSAMPLING_FACTOR,
    TEMPER,
    TRAINED_DOWNSAMPLING_FACTOR,
)
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.policy.scores import Scores

Step = Callable[[Scores, Prunable], Scores]


def chain(*steps: Step) -> Step:
    return lambda scores, graph: reduce(lambda last, step: step(last, graph), steps, scores)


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


def discount_branches(scores: Scores, graph: Prunable, downsampling_factor: float) -> Scores:
    """Training wins back a lost branch sooner than many thinned layers."""
    branches = {}
    for key, score in scores.branches.items():
        factor = downsampling_factor if downsamples(graph.branches[key]) else 1
        branches[key] = BRANCH_SHARE * factor * score
    return Scores(scores.channels, branches)


def downsamples(branch: Branch) -> bool:
    return any(np.max(getattr(call.operation, "strides", None) or 1) > 1 for call in branch.calls)


FROM_SCRATCH = chain(
    level_layers, partial(discount_branches, downsampling_factor=DOWNSAMPLING_FACTOR)
)
PRETRAINED = chain(partial(discount_branches, downsampling_factor=TRAINED_DOWNSAMPLING_FACTOR))
