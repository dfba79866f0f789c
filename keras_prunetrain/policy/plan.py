"""A plan: what a rebuild removes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from keras_prunetrain.graph.branches import Branch, find_branches
from keras_prunetrain.graph.calls import Call
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.redundant import ends_of, find_redundant
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.internals.hollowing import is_hollow


class Prunable(ChannelGraph):
    """A channel graph that also knows its residual branches and its redundant convolutions."""

    @cached_property
    def branches(self) -> dict[tuple[int, int], Branch]:
        return {branch.key: branch for branch in find_branches(self)}

    @cached_property
    def redundant(self) -> dict[Call, Call]:
        """A residual network has none: it gets shallower by losing branches."""
        return {} if self.branches else find_redundant(self)

    @property
    def layers(self) -> list[Any]:
        """What is called, and still does its own work."""
        return [call.operation for call in self.calls if not is_hollow(call.operation)]

    @cached_property
    def indices(self) -> dict[int | str, int]:
        """The index of the call at each position."""
        return {call.position: call.index for call in self.calls}


@dataclass(frozen=True, order=True)
class Cut:
    """The removal of one operand of an add. `constant` is what it emitted; empty for zero."""

    add: int
    operand: int
    constant: tuple[float, ...] = ()

    @property
    def key(self) -> tuple[int, int]:
        return self.add, self.operand


@dataclass(frozen=True)
class Plan:
    """What to remove from one graph. False when that is nothing.

    Attributes:
        channels: By their numbers.
        cuts: Residual branches.
        skips: Convolutions and their batch norms, by their calls' indices. Each loses the same
            channels at both ends.
    """

    channels: tuple[int, ...] = ()
    cuts: tuple[Cut, ...] = ()
    skips: tuple[int, ...] = ()

    @classmethod
    def keeping(cls, keep: np.ndarray, cuts: Any = (), skips: Any = ()) -> "Plan":
        return cls(tuple(np.flatnonzero(~keep).tolist()), tuple(sorted(cuts)), tuple(sorted(skips)))

    def skipping(self, graph: Prunable, calls: Iterable[Call]) -> "Plan":
        """This plan with `calls` skipped: what comes out of each is what is left going in."""
        keep, skips = self.keep(graph), sorted(call.index for call in calls)
        for index in skips:
            inputs, outputs = ends_of(graph, graph.calls[index])
            keep[outputs] = keep[inputs]
        return Plan.keeping(keep, self.cuts, skips)

    def __bool__(self) -> bool:
        return bool(self.channels or self.cuts or self.skips)

    def keep(self, graph: Prunable) -> np.ndarray:
        """For each channel of `graph`, whether it survives."""
        keep = np.ones(graph.size, bool)
        keep[list(self.channels)] = False
        return keep

    def removed_calls(self, graph: Prunable) -> set[Call]:
        calls = {call for cut in self.cuts for call in graph.branches[cut.key].calls}
        return calls | {graph.calls[index] for index in self.skips}

    def to_json(self, graph: Prunable) -> dict[str, Any]:
        """The plan by layer position and filter, which doesn't depend on how we number channels."""
        skips = [graph.calls[index].position for index in self.skips]
        return {
            "dropped": {
                layer: np.flatnonzero(dropped).tolist()
                for layer, dropped in by_layer(graph, ~self.keep(graph)).items()
                if any(dropped)
            },
            "cuts": [[graph.calls[c.add].position, c.operand, list(c.constant)] for c in self.cuts],
            **({"skips": skips} if skips else {}),
        }

    @classmethod
    def from_json(cls, graph: Prunable, stored: dict[str, Any]) -> "Plan":
        keep = np.ones(graph.size, bool)
        for binding in graph.with_role("writes"):
            keep[binding.ids[stored["dropped"].get(_key(binding), [])]] = False
        cuts = [Cut(graph.indices[add], o, tuple(constant)) for add, o, constant in stored["cuts"]]
        return cls.keeping(keep, cuts, [graph.indices[x] for x in stored.get("skips", ())])


def by_layer(graph: ChannelGraph, values: np.ndarray) -> dict[str, list[Any]]:
    """A value for each channel, listed under the position of each layer that writes it."""
    return {_key(b): values[b.ids].tolist() for b in graph.with_role("writes")}


def from_layers(graph: ChannelGraph, stored: dict[str, list[float]]) -> np.ndarray:
    """The inverse of `by_layer`."""
    values = np.zeros(graph.size)
    for binding in graph.with_role("writes"):
        if _key(binding) in stored:
            values[binding.ids] = stored[_key(binding)]
    return values


def _key(binding: Binding) -> str:
    return f"{binding.call.position}{binding.part}"
