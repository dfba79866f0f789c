"""The parts of a flat graph: tensors, calls, and the scopes that calls lie in."""

import math
from dataclasses import dataclass, field
from typing import Any

# Costs need numbers, so a spatial size that the model leaves open counts as this.
ASSUMED_SIZE = 224
_VIEWS = ("Constant", "ExpandDims", "Reshape", "Same", "Squeeze", "StopGradient", "Variable")


@dataclass(eq=False)
class Tensor:
    """A value in the graph.

    Attributes:
        size: Its shape with 1 for the first axis, and nothing left unknown.
        rows: The length of that axis for each example. Time steps or windows may be folded in.
    """

    size: tuple[int, ...]
    dtype: str
    producer: "Call | None" = None
    rows: float = 1.0

    @property
    def count(self) -> float:
        """The values for each example."""
        return math.prod(self.size) * self.rows

    @property
    def variable(self) -> Any | None:
        """The variable whose value it is, if traced code read one."""
        return getattr(self.producer and self.producer.operation, "variable", None)


@dataclass(eq=False)
class Scope:
    """One call of a layer that was opened up.

    Attributes:
        node: The call's node, if a Functional model made it.
        is_traced: Whether the layer's own code was traced. Otherwise it is a graph of nodes.
        is_repeat: As for a `Call`.
    """

    model: Any
    name: str
    inputs: list[Tensor]
    node: Any
    outputs: list[Tensor] = field(default_factory=list)
    is_traced: bool = False
    is_repeat: bool = False


@dataclass(eq=False)
class Call:
    """One call of a layer, of a `keras.ops` function or, in traced code, of an `Op`.

    Attributes:
        position: What stored files know the call by. A traced layer takes one number, as if it
            were not opened, and the calls in it count on after a dot.
        node: Keras's own, or in traced code a `StandIn`.
        is_repeat: Whether it repeats the network in another mode or on other data. Such a call ties
            channels like any other, but costs nothing and lies in no branch.
        place: The line of the user's code that made it, in traced code.
    """

    index: int
    position: int | str
    name: str
    node: Any
    scopes: tuple[Scope, ...]
    inputs: list[Tensor]
    outputs: list[Tensor] = field(default_factory=list)
    is_repeat: bool = False
    place: Any = None

    @property
    def operation(self) -> Any:
        return self.node.operation

    @property
    def weights(self) -> list[Any]:
        return getattr(self.operation, "weights", [])

    @property
    def is_view(self) -> bool:
        """Whether it is an `Op` that stores no values of its own for each example."""
        return getattr(self.operation, "type", None) in _VIEWS


def one_example(shape: tuple[int | None, ...], unknown: int) -> tuple[int, ...]:
    return (1, *(unknown if d is None else d for d in shape[1:]))[: len(shape)]
