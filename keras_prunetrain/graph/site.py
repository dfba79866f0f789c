"""What a layer rule sees of one call, and what it can say about it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.tracing.events import Op
from keras_prunetrain.graph.union import ChannelUnion

Role = Literal["writes", "reads", "follows"]


class Unfollowable(Exception):
    """Raised by a rule when channels can't be followed through this call. Holds the reason."""


class NoChannels(Exception):
    """Ends a rule whose input has no channels that could go. Its outputs then have none either."""


@dataclass(frozen=True, eq=False)
class Lane:
    """A tensor's channel axis, and the number of the channel at each position along it."""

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
    part: str = ""

    @property
    def name(self) -> str:
        """The call's, and the `part` of it where one call writes with several kernels."""
        return self.call.name + self.part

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
    target: Any  # The call's operation, or a layer in it.


@dataclass(frozen=True, eq=False)
class Norm:
    """A call in which a channel counts even where all its weights are zero.

    Attributes:
        axis: Where the channels are in its input, counted from the end.
        kind: A stock norm `"layer"`; a `"reduction"` of the axes `over` of a tensor of `rank`; or a
            product with a normalized kernel, for which the `"input"` of its layer fades.
    """

    call: Call
    axis: int
    ids: np.ndarray
    kind: Literal["layer", "reduction", "input"] = "layer"
    over: Sequence[int] = ()
    rank: int = 0

    @property
    def owner(self) -> Any:
        """The layer or operation whose `call` does it."""
        call = self.call
        return call.scopes[-1].model if isinstance(call.operation, Op) else call.operation

    def is_reduction_of(self, shape: Any, over: Iterable[int]) -> bool:
        """Whether a reduction at run time is this one. Any that look alike must be tied."""
        is_alike = self.kind == "reduction" and set(over) == set(self.over)
        return is_alike and len(shape) == self.rank and shape[self.axis] == len(self.ids)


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
    """What the rules have found so far.

    Attributes:
        lanes: Where each tensor's prunable channels are.
        reasons: Why each of the other tensors has none.
        pins: Channels that must stay, with the reason.
        grains: Channels that each stand for several, as an attention head does, with that number.
    """

    union: ChannelUnion = field(default_factory=ChannelUnion)
    lanes: dict[Tensor, Lane] = field(default_factory=dict)
    reasons: dict[Tensor, str] = field(default_factory=dict)
    pins: list[tuple[np.ndarray, str]] = field(default_factory=list)
    grains: list[tuple[np.ndarray, int]] = field(default_factory=list)
    batch_size: int = 1

    def pin(self, tensor: Tensor, reason: str) -> None:
        if tensor in self.lanes:
            self.pins.append((self.lanes[tensor].ids, reason))


class Site:
    """One call, as its rule sees it. Axes may be negative; shapes are the static ones."""

    def __init__(self, call: Call, flow: Flow, is_restricted: bool = False) -> None:
        self.call, self._is_restricted, self.is_doubtful = call, is_restricted, False
        self.batch_size = flow.batch_size
        self.layer = call.operation
        self.shapes = [tuple(x.shape) for x in call.node.input_tensors]
        self.output_shapes = [tuple(x.shape) for x in call.node.outputs]
        self.output_shape = self.output_shapes[0] if self.output_shapes else ()
        first = getattr(self.layer, "data_format", None) == "channels_first"
        self.channel_axis = 1 if first else -1
        self.bindings: list[Binding] = []
        self.settings: list[Setting] = []
        self.terms: list[Term] = []
        self.norms: list[Norm] = []
        self.prepared: list[Call] = []  # The steps that normalize a kernel which this call uses.
        self.tie = flow.union.tie
        self.fresh = flow.union.fresh
        self._flow = flow

    def describe(self, reason: str) -> str:
        kind = getattr(self.layer, "type", type(self.layer).__name__)
        return f"'{self.call.name}' ({kind}) {reason}"

    def reads_otherwise(self) -> bool:
        """For a call that can be read in two ways: whether the likelier one has proved wrong."""
        self.is_doubtful = True
        return self._is_restricted

    def lane(self, operand: int = 0) -> Lane | None:
        """Where an input's channels are, or `None` if none of them can be pruned."""
        lane = self._flow.lanes.get(self.call.inputs[operand])
        if lane is not None and self.shapes[operand][lane.axis] is None:
            raise Unfollowable("takes an unknown number of channels")
        return lane

    def channels(self) -> Lane:
        """Where the first input's channels are. If it has none, the rule ends here."""
        if (lane := self.lane()) is None:
            raise NoChannels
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

    def pin_operands(self, operands: Iterable[int], reason: str) -> None:
        for lane in filter(None, map(self.lane, operands)):
            self.pin(lane.ids, reason)

    def held(self, count: int, reason: str) -> np.ndarray:
        """New channels that must stay."""
        self.pin(ids := self.fresh(count), reason)
        return ids

    def coarse(self, ids: np.ndarray, size: int) -> None:
        """Says that each of `ids` stands for `size` channels, as a head does."""
        self._flow.grains.append((ids, size))

    def output(self, axis: int, ids: np.ndarray, index: int = 0) -> None:
        shape = self.output_shapes[index]
        axis %= len(shape)
        is_batch = axis == 0 and not hasattr(self.layer, "operands")
        if is_batch or shape[axis] != len(ids):
            raise Unfollowable("has an output whose channels can't be located")
        self._flow.lanes[self.call.outputs[index]] = Lane(axis, ids)

    def forward(self) -> None:
        """Each output has the first input's channels in the same place, or none like it."""
        for index, tensor in enumerate(self.call.outputs):
            if (lane := self.lane()) is not None:
                self.output(lane.axis, lane.ids, index)
            else:
                self._flow.reasons[tensor] = self._flow.reasons[self.call.inputs[0]]

    def weight(
        self,
        variable: Any,
        axis: int,
        ids: np.ndarray,
        role: Role = "follows",
        groups: int = 1,
        part: str = "",
    ) -> None:
        """Says that one axis of a variable runs over `ids`. A missing variable is skipped."""
        if variable is not None:
            axis %= len(variable.shape)
            self.bindings.append(Binding(self.call, variable, axis, ids, role, groups, part))

    def setting(
        self,
        key: str | int,
        ids: np.ndarray,
        value: Callable[[np.ndarray], Any] | None = None,
        target: Any = None,
    ) -> None:
        """Says how a config entry or constant argument follows `ids`; by default as their count."""
        value = value or (lambda mask: int(mask.sum()))
        self.settings.append(Setting(self.call, key, ids, value, target or self.layer))

    def products(self, weights: float, *lanes: np.ndarray, at_inputs: bool = False) -> None:
        """Counts `weights` for each combination of channels, used at each output position."""
        tensor = (self.call.inputs if at_inputs else self.call.outputs)[0]
        positions = tensor.count / tensor.size[self.channel_axis]
        self.terms.append(Term(self.call, lanes, macs=weights * positions, weights=weights))

    def totals(self, *lanes: np.ndarray, **figures: float) -> None:
        """Counts figures for one example at the present widths, which `lanes` scale."""
        width = math.prod(map(len, lanes))
        self.terms.append(Term(self.call, lanes, **{k: v / width for k, v in figures.items()}))
