"""What a layer rule sees of one call, and what it can say about it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from keras_prunetrain.graph.flatten import Call, Tensor
from keras_prunetrain.graph.union import ChannelUnion

Role = Literal["writes", "reads", "follows"]


class Unfollowable(Exception):
    """Raised by a rule when channels can't be followed through this call. Holds the reason."""


@dataclass(frozen=True, eq=False)
class Lane:
    """The channel at each position along one axis of a tensor."""

    axis: int
    ids: np.ndarray


@dataclass(frozen=True, eq=False)
class Binding:
    """The channel at each position along one axis of a variable.

    With `groups` over 1, equal parts of `ids` must keep equal numbers of channels. A grouped
    kernel's input axis is only one part long: each group of filters reads a part of its own.
    """

    call: Call
    variable: Any
    axis: int
    ids: np.ndarray
    role: Role
    groups: int = 1

    @property
    def is_split(self) -> bool:
        return self.groups > 1 and self.role == "reads"

    @property
    def index(self) -> np.ndarray:
        """The channel of each weight, in a shape that broadcasts against the variable."""
        shape = [1] * len(self.variable.shape)
        if not self.is_split:
            shape[self.axis] = len(self.ids)
            return self.ids.reshape(shape)
        filters = self.variable.shape[-1] // self.groups
        index = np.repeat(self.ids.reshape(self.groups, -1).T, filters, axis=1)
        return index.reshape(*shape[:-2], *index.shape)

    @property
    def other_axes(self) -> tuple[int, ...]:
        """The axes of the variable along which `index` doesn't vary."""
        rank = len(self.variable.shape)
        own = (rank - 2, rank - 1) if self.is_split else (self.axis,)
        return tuple(axis for axis in range(rank) if axis not in own)


@dataclass(frozen=True, eq=False)
class Setting:
    """A config entry (by name) or a constant argument (by position) that depends on channels."""

    call: Call
    key: str | int
    ids: np.ndarray
    value: Callable[[np.ndarray], Any]  # From the mask of surviving positions.


@dataclass(frozen=True, eq=False)
class Term:
    """A cost for one example: each figure is multiplied by the widths of `lanes`."""

    call: Call
    lanes: tuple[np.ndarray, ...]
    macs: float = 0.0
    weights: float = 0.0
    activations: float = 0.0


@dataclass
class Flow:
    """What is known of the tensors so far. A tensor without a lane has a reason for that."""

    union: ChannelUnion = field(default_factory=ChannelUnion)
    lanes: dict[Tensor, Lane] = field(default_factory=dict)
    reasons: dict[Tensor, str] = field(default_factory=dict)
    pins: list[tuple[np.ndarray, str]] = field(default_factory=list)

    def pin(self, tensor: Tensor, reason: str) -> None:
        if tensor in self.lanes:
            self.pins.append((self.lanes[tensor].ids, reason))


class Site:
    """One call, as its rule sees it. Axes may be negative; shapes are the static ones."""

    def __init__(self, call: Call, flow: Flow) -> None:
        self.call = call
        self.layer = call.operation
        self.shapes = [tuple(x.shape) for x in call.node.input_tensors]
        self.output_shape = tuple(call.node.outputs[0].shape)
        first = getattr(self.layer, "data_format", None) == "channels_first"
        self.channel_axis = 1 if first else -1
        self.bindings: list[Binding] = []
        self.settings: list[Setting] = []
        self.terms: list[Term] = []
        self.tie = flow.union.tie
        self.fresh = flow.union.fresh
        self._flow = flow

    def describe(self, reason: str) -> str:
        return f"'{self.call.name}' ({type(self.layer).__name__}) {reason}"

    def lane(self, operand: int = 0) -> Lane | None:
        """Where an input's channels are, or `None` if none of them can be pruned."""
        lane = self._flow.lanes.get(self.call.inputs[operand])
        if lane is not None and self.shapes[operand][lane.axis] is None:
            raise Unfollowable("takes an unknown number of channels")
        return lane

    def input(self, axis: int, operand: int = 0) -> np.ndarray:
        """An input's channels along `axis`. If they lie along another axis, they all stay."""
        shape, tensor = self.shapes[operand], self.call.inputs[operand]
        lane = self.lane(operand)
        if lane is not None and lane.axis == axis % len(shape):
            return lane.ids
        reason = self._flow.reasons.get(tensor) or self.describe("works along another axis")
        self._flow.pin(tensor, reason)
        if shape[axis] is None:
            raise Unfollowable("takes an unknown number of channels")
        ids = self.fresh(shape[axis])
        self._flow.pins.append((ids, reason))
        return ids

    def pin(self, ids: np.ndarray, reason: str) -> None:
        self._flow.pins.append((ids, self.describe(reason)))

    def output(self, axis: int, ids: np.ndarray) -> None:
        axis %= len(self.output_shape)
        if axis == 0 or self.output_shape[axis] != len(ids):
            raise Unfollowable("has an output whose channels can't be located")
        self._flow.lanes[self.call.outputs[0]] = Lane(axis, ids)

    def forward(self) -> None:
        """The output has the first input's channels in the same place, or none like it."""
        if (lane := self.lane()) is not None:
            self.output(lane.axis, lane.ids)
        else:
            self._flow.reasons[self.call.outputs[0]] = self._flow.reasons[self.call.inputs[0]]

    def weight(
        self, variable: Any, axis: int, ids: np.ndarray, role: Role = "follows", groups: int = 1
    ) -> None:
        """Says that one axis of a variable runs over `ids`. A missing variable is skipped."""
        if variable is not None:
            axis %= len(variable.shape)
            self.bindings.append(Binding(self.call, variable, axis, ids, role, groups))

    def setting(
        self, key: str | int, ids: np.ndarray, value: Callable[[np.ndarray], Any] | None = None
    ) -> None:
        """Says how a config entry or constant argument follows `ids`; by default as their count."""
        self.settings.append(Setting(self.call, key, ids, value or (lambda mask: int(mask.sum()))))

    def products(self, weights: float, *lanes: np.ndarray, at_inputs: bool = False) -> None:
        """Counts `weights` for each combination of channels, used at each output position."""
        size = (self.call.inputs if at_inputs else self.call.outputs)[0].size
        positions = math.prod(size) / size[self.channel_axis]
        self.terms.append(Term(self.call, lanes, macs=weights * positions, weights=weights))
