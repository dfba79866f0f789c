"""Watching what a layer's code does, without running it on data or changing any state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import keras
from keras.src.backend.common.dtypes import ALLOWED_DTYPES
from keras.src.backend.common.stateless_scope import get_stateless_scope
from keras.src.ops.symbolic_arguments import SymbolicArguments

from keras_prunetrain.internals.journal import Journal


class WatchedVariables(keras.StatelessScope):
    """Lets `read` give a tensor for a variable, and hands assignments to `write` instead."""

    def __init__(self, read: Callable[[Any], Any], write: Callable[[Any, Any], None]) -> None:
        super().__init__()
        self._read, self._write = read, write

    def get_current_value(self, variable: Any) -> Any:
        return self._read(variable)

    def add_update(self, update: tuple[Any, Any]) -> None:
        self._write(*update)


def scoped_values(model: Any) -> list[tuple[Any, Any]]:
    """The model's variables with their values in the open stateless scope. A new one hides them."""
    scope = get_stateless_scope()
    pairs = [(v, scope.get_current_value(v)) for v in model.variables] if scope else []
    return [(variable, value) for variable, value in pairs if value is not None]


@dataclass(eq=False)
class StandIn:
    """Looks like a node of a Functional model, for a call that traced code made."""

    operation: Any
    input_tensors: list[Any]
    outputs: list[Any]
    arguments: Any = None

    @classmethod
    def of(cls, operation: Any, args: Any, kwargs: Any, outputs: list[Any]) -> "StandIn":
        arguments = SymbolicArguments(*args, **kwargs)
        return cls(operation, arguments.keras_tensors, outputs, arguments)


def quieten(layer: Any, journal: Journal, any_shape: bool) -> None:
    """Keeps regularizers out of a trace. With `any_shape`, the layer takes other widths too."""
    journal.set(layer, activity_regularizer=None, _get_regularization_losses=list)
    if any_shape:
        journal.set(layer, _assert_input_compatibility=lambda inputs: None)


def claim_shape(variable: Any, shape: tuple[int, ...], journal: Journal) -> None:
    journal.set(variable, _shape=shape)


def run_nodes_with(
    graph: Any, call: Callable[[Any, dict[int, Any]], Any], journal: Journal
) -> None:
    """Has a Functional model run as `call(graph, values)`, which fills in `values` by `id`."""

    def run(inputs: Any, **unused: Any) -> Any:
        values = dict(zip(map(id, graph.inputs), keras.tree.flatten(inputs), strict=True))
        call(graph, values)
        outputs = [values[id(x)] for x in graph.outputs]
        return keras.tree.pack_sequence_as(graph._outputs_struct, outputs)

    journal.set(graph, _run_through_graph=run)


def subclasses(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [kind, *(more for child in children for more in subclasses(child))]


def symbol(tensor: Any) -> Any:
    shape = () if tensor.shape.rank is None else tuple(tensor.shape)
    dtype = tensor.dtype.name if tensor.dtype.name in ALLOWED_DTYPES else "int32"
    return keras.KerasTensor(shape, dtype)
