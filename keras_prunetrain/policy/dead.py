"""The paper's rule: a channel goes when it is dead in every layer that writes or reads it."""

import math

import numpy as np

from keras_prunetrain.graph.branches import branch_constant
from keras_prunetrain.graph.families import families
from keras_prunetrain.graph.redundant import ends_of
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.policy.gains import Gains, output_gains
from keras_prunetrain.policy.plan import Cut, Plan, Prunable


def peaks(
    binding: Binding, gains: Gains | None = None, keep: np.ndarray | None = None
) -> np.ndarray:
    """The largest absolute weight at each place of `binding.index`; infinite for NaN.

    With `gains`, each filter in `keep` counts as it is scaled up later.
    """
    sizes = np.abs(binding.variable.numpy()).astype("float32")
    if gains is not None and keep is not None and id(binding.variable) in gains:
        writer, gain = gains[id(binding.variable)]
        sizes = sizes * np.where(keep[writer.ids], gain, 1).reshape(writer.index.shape)
    largest = sizes.max(binding.other_axes, keepdims=True).astype(float)
    return np.nan_to_num(largest, nan=np.inf, posinf=np.inf)


def dead_plan(
    graph: Prunable, threshold: float, round_to: int, condemned: Plan | None = None
) -> Plan:
    """The plan that removes what is dead, and whatever the budget has `condemned` already."""
    condemned = condemned or Plan()
    kernels = graph.with_role("reads", "writes")
    largest = {b: peaks(b) for b in kernels}
    gains = output_gains(graph)
    everything = np.ones(graph.size, bool)
    scaled = {b: peaks(b, gains, everything) for b in graph.with_role("writes")}
    cuts = _emptied_branches(graph, scaled, threshold, condemned)
    removed = Plan(cuts=cuts, skips=condemned.skips).removed_calls(graph)
    surviving = [binding for binding in kernels if binding.call not in removed]

    strength = np.zeros(graph.size)
    for binding in surviving:
        np.maximum.at(strength, binding.index.ravel(), largest[binding].ravel())
    allowed = condemned.keep(graph)
    keep = (strength >= threshold) | graph.pinned
    # Even a channel of zeros counts in a norm's statistics, until it has faded.
    for norm in graph.norms:
        keep[norm.ids] |= norm.call not in removed
    # The two ends of a skipped layer are judged at the next look, when they are one.
    for index in condemned.skips:
        keep[np.concatenate(ends_of(graph, graph.calls[index]))] = True
    keep &= allowed
    count = -1
    while count != (count := int(keep.sum())):
        # A tiny weight still counts if it is scaled up on its way into a channel that stays.
        for binding in surviving:
            if binding.role == "reads" and (allowed & ~keep)[binding.ids].any():
                loud = binding.index[peaks(binding, gains, keep) >= threshold]
                keep[loud] = allowed[loud]
        _revive(graph, surviving, keep, np.where(allowed, strength, -1.0), round_to)
    return Plan.keeping(keep, cuts, condemned.skips)


def _emptied_branches(
    graph: Prunable, largest: dict[Binding, np.ndarray], threshold: float, condemned: Plan
) -> tuple[Cut, ...]:
    dead = {binding.call for binding, peak in largest.items() if peak.max() < threshold}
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
        dead = ids[~keep[ids] & (strength[ids] >= 0)]
        for channel in dead[np.argsort(-strength[dead], kind="stable")]:
            if keep[ids].sum() >= count:
                return
            keep[channel] = True

    def block(ids: np.ndarray) -> int:
        return round_to // math.gcd(round_to, int(graph.grains[ids].min()))

    aligned = families(graph, np.arange(graph.size), ~graph.pinned) if round_to > 1 else []
    count = -1
    while count != (count := int(keep.sum())):
        for binding in kernels:
            grow(binding.ids, block(binding.ids) if binding.role == "writes" else 1)
            if binding.groups > 1:
                parts = binding.ids.reshape(binding.groups, -1)
                most = int(keep[parts].sum(1).max())
                for part in parts:
                    grow(part, most)
        for members in aligned:
            grow(members, -(-int(keep[members].sum()) // block(members)) * block(members))
