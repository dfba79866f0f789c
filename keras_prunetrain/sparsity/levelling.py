"""Making scores comparable between layers and branches, in an untrained network and a trained one.

Gradients say what a cut would destroy, not what training can win back. A trained network gets over
a lost branch sooner than over many thinned layers. From scratch there is little to destroy: what
matters is the room that is left to learn in. There the gradients overrate the first layers, whose
channels cost the most time, so they only rank the channels within each layer.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from keras_prunetrain.graph.branches import Branch
from keras_prunetrain.graph.calls import Call
from keras_prunetrain.sparsity.budget import Scores
from keras_prunetrain.sparsity.plan import Prunable

# A branch is worth this share of its layers: its shortcut carries the signal on without it.
BRANCH_SHARE = 0.25
# Where a branch reduces the resolution, its shortcut alone would skip most positions.
DOWNSAMPLING_FACTOR = 2.0
# In a trained network that branch also makes the next stage's features, so it is the last to go.
TRAINED_DOWNSAMPLING_FACTOR = 100.0
# The power to which a branch's own score, relative to the median branch's, still counts.
TEMPER = 0.25


def is_trained(variables: Iterable[Any]) -> bool:
    """Whether most biases, scales and statistics have left the constants that they start at."""
    vectors = {id(variable): variable for variable in variables if len(variable.shape) == 1}
    values = [vector.numpy() for vector in vectors.values()]
    return sum(v.size * (1 if (v != v[0]).any() else -1) for v in values) > 0


def discounted(scores: Scores, graph: Prunable) -> Scores:
    """For a trained network: keeps the channels' scores, and prices the branches against them."""
    branches = {}
    for key, score in scores.branches.items():
        factor = TRAINED_DOWNSAMPLING_FACTOR if downsamples(graph.branches[key]) else 1
        branches[key] = BRANCH_SHARE * factor * score
    return Scores(scores.channels, branches)


def levelled(scores: Scores, graph: Prunable) -> Scores:
    """Makes each layer worth the root of its width, shared among its channels as `scores` are."""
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
        branch = graph.branches[key]
        value = BRANCH_SHARE * sum(worth.get(call, 0) for call in branch.calls)
        value *= DOWNSAMPLING_FACTOR if downsamples(branch) else 1
        branches[key] = float(value * (score / median if median else 1) ** TEMPER)
    return Scores(channels, branches)


def downsamples(branch: Branch) -> bool:
    return any(np.max(getattr(call.operation, "strides", None) or 1) > 1 for call in branch.calls)
