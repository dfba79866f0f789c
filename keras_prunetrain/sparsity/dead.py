"""The paper's rule: a channel goes when it is dead in every layer that writes or reads it."""

import numpy as np

from keras_prunetrain.graph.branches import branch_constant
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.sparsity.families import families
from keras_prunetrain.sparsity.plan import Cut, Plan, Prunable


def peaks(binding: Binding) -> np.ndarray:
    """The largest absolute weight at each place of `binding.index`. NaN stays NaN."""
    return np.abs(binding.variable.numpy()).max(binding.other_axes, keepdims=True).astype(float)


def dead_plan(
    graph: Prunable, threshold: float, round_to: int, condemned: Plan | None = None
) -> Plan:
    """The plan that removes what is dead, and whatever the budget has `condemned` already."""
    condemned = condemned or Plan()
    kernels = graph.with_role("reads", "writes")
    largest = {b: np.nan_to_num(peaks(b), nan=np.inf, posinf=np.inf) for b in kernels}
    cuts = _emptied_branches(graph, largest, threshold, condemned)
    removed = Plan(cuts=cuts).removed_calls(graph)

    strength = np.zeros(graph.size)
    for binding in kernels:
        if binding.call not in removed:
            np.maximum.at(strength, binding.index.ravel(), largest[binding].ravel())
    allowed = condemned.keep(graph)
    keep = ((strength >= threshold) | graph.pinned) & allowed
    surviving = [binding for binding in kernels if binding.call not in removed]
    _revive(graph, surviving, keep, np.where(allowed, strength, -1.0), round_to)
    return Plan.keeping(keep, cuts)


def _emptied_branches(
    graph: Prunable, largest: dict[Binding, np.ndarray], threshold: float, condemned: Plan
) -> tuple[Cut, ...]:
    dead = {b.call for b, peak in largest.items() if b.role == "writes" and peak.max() < threshold}
    cuts = {cut.add: cut for cut in condemned.cuts}
    for branch in graph.branches.values() if dead else ():
        if branch.add.index in cuts or dead.isdisjoint(branch.calls):
            continue
        if (constant := branch_constant(graph, branch, dead)) is not None:
            values = tuple(constant.tolist()) if constant.any() else ()
            cuts[branch.add.index] = Cut(*branch.key, values)
    inside = {call.index for call in Plan(cuts=tuple(cuts.values())).removed_calls(graph)}
    return tuple(cut for cut in cuts.values() if cut.add not in inside)


def _revive(
    graph: Prunable, kernels: list[Binding], keep: np.ndarray, strength: np.ndarray, round_to: int
) -> None:
    """Puts dead channels back, the strongest first, until every width is one that we can build.

    Channels of negative strength are never put back.
    """

    def grow(ids: np.ndarray, count: int) -> None:
        if keep[ids].sum() >= count:
            return
        spare = ids[~keep[ids] & (strength[ids] >= 0)]
        for channel in spare[np.argsort(-strength[spare], kind="stable")]:
            if keep[ids].sum() >= count:
                return
            keep[channel] = True

    aligned = families(graph, np.arange(graph.size), ~graph.pinned) if round_to > 1 else []
    count = -1
    while count != (count := int(keep.sum())):
        for binding in kernels:
            if binding.role == "writes":
                grow(binding.ids, round_to)
            if binding.groups > 1:
                parts = binding.ids.reshape(binding.groups, -1)
                most = int(keep[parts].sum(1).max())
                for part in parts:
                    grow(part, most)
        for members in aligned:
            grow(members, -(-int(keep[members].sum()) // round_to) * round_to)
