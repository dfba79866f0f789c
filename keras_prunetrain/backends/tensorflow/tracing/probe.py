"""Tracing code again at other widths, to see whether it follows them as its rules say.

One trace can't tell `x.shape[-1]` from a number that is written into the code.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.tracing.pieces import CodePiece
from keras_prunetrain.backends.tensorflow.tracing.tracer import Tracer
from keras_prunetrain.graph.tracing.events import FixedOperand, Op, Trace
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.tracing import claim_shape

Shape = tuple[int | None, ...]


def first_departure(
    piece: CodePiece,
    trace: Trace,
    shapes: Sequence[Shape | None],
    variables: Mapping[int, Any],
    variable_shapes: Mapping[int, tuple[int, ...]],
    attributes: Sequence[tuple[Any, Mapping[str, Any]]],
) -> int | None:
    """The index of the first event that goes otherwise, or `None` if all goes as in `trace`.

    Args:
        piece: The code.
        trace: What it did at its present widths.
        shapes: For each value of the trace, the shape that it should have now; `None` for any.
        variables: Those that were watched, by `id`.
        variable_shapes: New shapes for some of them.
        attributes: Layers, with the values that their attributes have at these widths.
    """
    probe, journal = _Probe(piece.root, variables, trace, shapes), Journal()
    specs = [
        spec if value is None else tf.TensorSpec(shapes[value], spec.dtype)
        for spec, value in zip(piece.specs, trace.inputs, strict=True)
    ]
    with ExitStack() as stack:
        stack.callback(journal.undo)
        for key, shape in variable_shapes.items():
            claim_shape(variables[key], shape, journal)
        for layer, values in attributes:
            journal.set(layer, **values)
        try:
            again = piece.run(probe, specs)
        except Exception:  # Whatever the user's code raises, it can't take these widths.
            return min(probe.agreed, len(trace.events) - 1)
    is_same = probe.agreed == len(trace.events) and again.outputs == trace.outputs
    return None if is_same else min(probe.agreed, len(trace.events) - 1)


class _Departure(Exception):
    pass


class _Probe(Tracer):
    """Runs no layer: each gives what it would at the new widths."""

    takes_any_shape = True

    def __init__(
        self, root: Any, variables: Mapping[int, Any], model: Trace, shapes: Sequence[Shape | None]
    ) -> None:
        super().__init__(root, variables)
        self._model, self._shapes = model, shapes
        self.agreed = 0

    def _results(self, operation: Any, code: Callable[[], Any]) -> Any:
        event = self._model.events[self.agreed]
        if event.operation is not operation:
            raise _Departure
        shapes = iter(self._shapes[value] for value in event.outputs)
        return keras.tree.map_structure(
            lambda x: x if x is None else self._like(x, next(shapes)), event.results
        )

    def _emit(self, node: Any, inputs: list[int], outputs: list[Any], results: Any = None) -> None:
        super()._emit(node, inputs, outputs, results)
        event, expected = self.trace.events[-1], self._model.events[self.agreed]
        if (event.inputs, event.outputs) != (expected.inputs, expected.outputs):
            raise _Departure
        for value in event.outputs:
            if (shape := self._shapes[value]) is not None and self.trace.values[
                value
            ].shape != shape:
                raise _Departure
        if not _is_same(event.operation, expected.operation):
            raise _Departure
        self.agreed += 1


def _is_same(new: Any, old: Any) -> bool:
    if not (isinstance(new, Op) and isinstance(old, Op)):
        return new is old
    if new.type != old.type or new.variable is not old.variable:
        return False
    return list(map(_outline, new.operands)) == list(map(_outline, old.operands))


def _outline(operand: int | FixedOperand) -> Any:
    """A scale such as `width ** -0.5` must stay as it is. Shapes and indices may change."""
    if not isinstance(operand, FixedOperand):
        return operand
    value = operand.value if operand.tensor.dtype.is_floating else None
    if value is None or not value.size:
        return None
    finite = np.nan_to_num(value.astype(float))
    return finite.min(), finite.max()
