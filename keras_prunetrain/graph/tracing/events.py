"""What a trace leaves behind. Values are numbered in the order in which they appear."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(eq=False)
class FixedOperand:
    """An operand that depends on no weight and no channel: a constant, a shape or noise."""

    tensor: Any
    is_random: bool
    evaluate: Callable[[Any], Any]

    @property
    def shape(self) -> tuple[Any, ...]:
        return tuple(self.tensor.shape) if self.tensor.shape.rank is not None else ()

    @cached_property
    def value(self) -> np.ndarray | None:
        value = None if self.is_random else self.evaluate(self.tensor)
        return None if value is None else np.asarray(value)


@dataclass(eq=False)
class Op:
    """A TensorFlow operation, or one of ours: `Variable`, `Same` and `Constant`.

    Attributes:
        operands: For each of its inputs, a place in the call's inputs, or a `FixedOperand`.
        variable: The one that a `Variable` stands for.
    """

    type: str
    operands: list[int | FixedOperand] = field(default_factory=list)
    source: Any = None
    variable: Any = None

    @property
    def name(self) -> str:
        return self.type.lower() if self.variable is None else self.variable.name

    @property
    def key(self) -> str:
        return f"tf.{self.type}"

    @property
    def weights(self) -> list[Any]:
        return [] if self.variable is None else [self.variable]

    def attribute(self, name: str, default: Any = None) -> Any:
        if self.source is None:
            return default
        try:
            value = self.source.get_attr(name)
        except ValueError:
            return default
        return value.decode() if isinstance(value, bytes) else value


@dataclass(eq=False)
class Visit:
    """One call of a layer that was opened up."""

    layer: Any
    node: Any
    parent: "Visit | None"
    inputs: list[int]
    outputs: list[int] = field(default_factory=list)

    @property
    def top(self) -> "Visit":
        return self if self.parent is None else self.parent.top


@dataclass(eq=False)
class Event:
    """One call of something that wasn't opened up. `results` is what a layer returned."""

    node: Any
    visits: tuple[Visit, ...]
    inputs: list[int]
    outputs: list[int]
    place: Any
    results: Any = None

    @property
    def operation(self) -> Any:
        return self.node.operation


@dataclass(eq=False)
class Trace:
    """One run of a piece of code.

    Attributes:
        values: The spec of each value.
        symbols: Each of Keras's symbolic tensors that was met, with its value.
    """

    values: list[Any] = field(default_factory=list)
    inputs: list[int | None] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    visits: list[Visit] = field(default_factory=list)
    symbols: list[tuple[Any, int]] = field(default_factory=list)
