"""The order in which channels go, and what each costs once the others have stood in for it.

A cost is the expected square of the change in the outputs. Costs add up and share one unit.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from keras_prunetrain.graph.analysis import frozen_channels
from keras_prunetrain.graph.families import families, units_of
from keras_prunetrain.graph.union import ChannelUnion
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.redundancy.statistics import COPY_DAMPING, COPY_ERROR, Inputs, Statistics

# Up to this many candidates are compared one at a time. Of more, the cheapest quarter is compared.
FEW = 48


@dataclass(frozen=True)
class _Block:
    """Some columns of a reader's input that may go.

    Attributes:
        units: For each column, the set of channels that it goes with.
        precision: Their part of the inverse of the moments of all the columns that are left.
        sensitivity: As in `Inputs`, including what they have taken over from those that went.
    """

    units: np.ndarray
    precision: np.ndarray
    sensitivity: np.ndarray
    has_wide_units: bool

    def add_costs(self, costs: np.ndarray) -> None:
        if not self.has_wide_units:
            costs[self.units] += self.sensitivity.diagonal() / self.precision.diagonal()
            return
        order = np.argsort(self.units, kind="stable")
        units, starts, sizes = np.unique(self.units[order], return_index=True, return_counts=True)
        for size in np.unique(sizes):
            own = order[starts[sizes == size, None] + np.arange(size)]
            square = own[:, :, None], own[:, None]
            solved = np.linalg.solve(self.precision[square], self.sensitivity[square])
            costs[units[sizes == size]] += np.trace(solved, 0, 1, 2)

    def only(self, chosen: np.ndarray) -> "_Block":
        """The other columns stay for good. `chosen` has a flag for each unit of the model."""
        own = chosen[self.units]
        matrices = (x[own][:, own] for x in (self.precision, self.sensitivity))
        return _Block(self.units[own], *matrices, self.has_wide_units)  # type: ignore[call-arg]

    def without(self, chosen: np.ndarray) -> "_Block":
        if not (gone := chosen[self.units]).any():
            return self
        left, precision, sensitivity = ~gone, self.precision[gone], self.sensitivity[gone]
        square, beside = precision[:, gone], precision[:, left]
        stand_ins = -beside / square if len(square) == 1 else -np.linalg.solve(square, beside)
        taken = (sensitivity[:, left] + sensitivity[:, gone] @ stand_ins / 2).T @ stand_ins
        return _Block(
            self.units[left],
            self.precision[left][:, left] + beside.T @ stand_ins,
            self.sensitivity[left][:, left] + taken + taken.T,
            self.has_wide_units,
        )


def channel_costs(graph: Prunable, statistics: Statistics) -> np.ndarray:
    """For each channel. Among interchangeable ones, the costs rise in the order of their going."""
    units = units_of(graph)
    is_free = np.bincount(units, graph.pinned | frozen_channels(graph)) == 0
    plain = np.bincount(units, statistics.other_costs)
    costs, ranks = plain.copy(), np.zeros(len(plain))
    for members, parts in _components(units, is_free, statistics.inputs):
        blocks = [_block(*part, units, is_free, part[0].damping) for part in parts]
        steps = _copies(members, parts, units, is_free, plain)
        gone = np.isin(np.arange(len(plain)), [unit for unit, _ in steps])
        steps += _cheapest([x.without(gone) for x in blocks], members[~gone[members]], plain)
        for rank, (unit, cost) in enumerate(steps):
            costs[unit], ranks[unit] = max(cost, 0), rank
    step = 1e-12 * (costs.max(initial=0) or 1)
    for members in families(graph, units, is_free):
        members = members[np.lexsort((costs[members], ranks[members]))]
        costs[members] = np.sort(costs[members]) + step * np.arange(len(members))
    return (costs / np.bincount(units))[units]


def _components(
    units: np.ndarray, is_free: np.ndarray, inputs: list[Inputs]
) -> Iterator[tuple[np.ndarray, list[tuple[Inputs, int]]]]:
    """Sets of free units that are read together, each with the blocks that read them."""
    union, parts = ChannelUnion(), []
    union.fresh(len(is_free))
    for own in inputs:
        for block, ids in enumerate(own.ids):
            if len(free := units[ids][is_free[units[ids]]]):
                union.tie(free[:-1], free[1:])
                parts.append((free[0], own, block))
    labels, by_label = union.labels(), defaultdict(list)
    for unit, own, block in parts:
        by_label[labels[unit]].append((own, block))
    return ((np.flatnonzero(labels == label), blocks) for label, blocks in by_label.items())


def _block(
    inputs: Inputs, block: int, units: np.ndarray, is_free: np.ndarray, damping: float
) -> _Block:
    used = inputs.size + (inputs.reader.bias is not None)
    damped = (inputs.moments[block] + np.diag(damping * inputs.variances(block)))[:used, :used]
    own = units[inputs.ids[block]]
    free = np.flatnonzero(is_free[own])
    precision = np.linalg.inv(damped)[free][:, free]
    sensitivity = inputs.sensitivity[block][free][:, free].astype(float)
    return _Block(own[free], precision, sensitivity, len(np.unique(own[free])) < len(free))


def _copies(
    members: np.ndarray,
    parts: list[tuple[Inputs, int]],
    units: np.ndarray,
    is_free: np.ndarray,
    plain: np.ndarray,
) -> list[tuple[int, float]]:
    """The units that others replace exactly, for every reader. Damping would give them a cost."""
    if not all(inputs.shows_copies for inputs, _ in parts):
        return []
    chosen, pairs = np.isin(np.arange(len(plain)), members) & (plain == 0), []

    def errors(block: _Block, own: np.ndarray) -> np.ndarray:
        found = np.zeros(len(plain))
        np.maximum.at(found, block.units, 1 / (block.precision.diagonal() * own))
        return found

    for inputs, place in parts:
        block = _block(inputs, place, units, is_free, COPY_DAMPING)
        variances = inputs.variances(place)[:-1][is_free[units[inputs.ids[place]]]]
        chosen &= errors(block, variances) < COPY_ERROR
        if not chosen.any():
            return []
        pairs.append((block.only(chosen), variances[chosen[block.units]]))
    steps = []
    while chosen.any():
        pairs = [(block.only(chosen), own[chosen[block.units]]) for block, own in pairs]
        worst = np.max([errors(*pair) for pair in pairs], 0)
        if not (chosen := chosen & (worst < COPY_ERROR)).any():
            break
        unit = int(np.flatnonzero(chosen)[np.argmin(worst[chosen])])
        gone = np.arange(len(plain)) == unit
        pairs = [(block.without(gone), own[~gone[block.units]]) for block, own in pairs]
        chosen[unit] = False
        steps.append((unit, 0.0))
    return steps


def _cheapest(
    blocks: list[_Block], members: np.ndarray, plain: np.ndarray, count: int | None = None
) -> list[tuple[int, float]]:
    """The first `count` of `members` to go, or all of them, each with its cost at its turn."""
    steps: list[tuple[int, float]] = []
    count = len(members) if count is None else count
    while len(steps) < count:
        costs, chosen = plain.copy(), np.zeros(len(plain), bool)
        for block in blocks:
            block.add_costs(costs)
        if len(members) <= FEW:
            unit = members[np.argmin(costs[members])]
            new = [(unit, costs[unit])]
        else:
            # Two twins are each cheap, but not both: candidates go in turn, among themselves.
            some = members[
                np.argsort(costs[members], kind="stable")[: max(len(members) // 4, FEW // 2)]
            ]
            chosen[some] = True
            own = [block.only(chosen) for block in blocks]
            new = _cheapest(own, some, plain, min(len(some) // 3, count - len(steps)))
            chosen[some] = False
        chosen[[unit for unit, _ in new]] = True
        steps, members = steps + new, members[~chosen[members]]
        if len(steps) < count:
            blocks = [x for block in blocks if len((x := block.without(chosen)).units)]
    return steps
