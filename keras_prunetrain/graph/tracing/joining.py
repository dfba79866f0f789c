"""Making the events of traces into calls of a flat graph."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import keras

from keras_prunetrain.graph.calls import Call, Scope, Tensor, one_example
from keras_prunetrain.graph.tracing.events import Event, Op, Trace, Visit
from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.tracing import StandIn


@dataclass(frozen=True, eq=False)
class Joined:
    """A trace, with the tensor for each of its values and the call for each of its events."""

    piece: Any
    trace: Trace
    tensors: dict[int, Tensor]
    calls: list[Call]


class Joiner:
    """Adds the traces of one layer or model to `flat`. All but the first are repeats.

    A step is the exception: each network that it trains counts once, where it is first met.
    """

    def __init__(self, flat: Any, position: int, scopes: tuple[Scope, ...]) -> None:
        self._flat, self._position, self._outer = flat, position, scopes
        self._first = len(flat.calls)
        self._is_first = True
        self._counted: set[int] = set()
        self._names: dict[tuple[str, int], str] = {}
        self._taken: Counter[str] = Counter()

    def add(self, piece: Any, trace: Trace, inputs: list[Tensor]) -> list[Tensor]:
        """Returns the outputs; for a step, all that goes into or comes out of its networks."""
        flat, batch = self._flat, self._flat.batch_size
        tensors = {v: x for v, x in zip(trace.inputs, inputs, strict=True) if v is not None}
        scopes: dict[Visit, Scope] = {}
        calls, repeats = [], self._repeats(piece, trace)
        for visit in trace.visits:
            name = self._name(scopes[visit.parent] if visit.parent else None, visit.layer)
            is_root = visit.layer is flat.model
            scopes[visit] = Scope(visit.layer, "" if is_root else name, [], visit.node)
        for event in trace.events:
            path = (*self._outer, *(scopes[visit] for visit in event.visits))
            name = self._name(path[-1] if event.visits else None, event.operation)
            call = self._append(name, event.node, path, [tensors[v] for v in event.inputs])
            call.is_repeat, call.place = (
                repeats[event.visits[0] if event.visits else event],
                event.place,
            )
            for value in event.outputs:
                shape, dtype = trace.values[value].shape, trace.values[value].dtype.name
                size = () if shape.rank is None else tuple(shape)
                rows = ((size[0] or batch) if size else 1) / batch
                call.outputs.append(Tensor(one_example(size, 1), dtype, call, rows))
            tensors.update(zip(event.outputs, call.outputs, strict=True))
            calls.append(call)
        ends: list[Tensor] = []
        for visit, scope in scopes.items():
            scope.inputs = [tensors[value] for value in visit.inputs]
            scope.outputs = [tensors[value] for value in visit.outputs]
            scope.is_traced = graph_of(visit.layer) is None
            scope.is_repeat = repeats[visit.top]
            if visit.parent is None and isinstance(visit.layer, keras.Model):
                ends += scope.inputs + scope.outputs
        flat.scopes += scopes.values()
        flat.symbols += [(symbol, tensors[value]) for symbol, value in trace.symbols]
        flat.traces.append(Joined(piece, trace, tensors, calls))
        self._is_first = False
        outputs = [tensors[value] for value in trace.outputs]
        return outputs + ends if piece.is_step else outputs

    def tie(self, outputs: list[Tensor], others: list[Tensor]) -> None:
        """Says that two modes of a layer give the same channels."""
        for pair in zip(outputs, others, strict=True):
            symbols = [keras.KerasTensor(tensor.size) for tensor in pair]
            node = StandIn(Op("Same", [0, 1]), symbols, symbols[:1])
            call = self._append("same", node, self._outer, list(pair))
            call.is_repeat, call.outputs = True, [Tensor(pair[0].size, pair[0].dtype, call)]

    def _append(
        self, name: str, node: Any, scopes: tuple[Scope, ...], inputs: list[Tensor]
    ) -> Call:
        calls = self._flat.calls
        position = f"{self._position}.{len(calls) - self._first}"
        calls.append(Call(len(calls), position, name, node, scopes, inputs))
        return calls[-1]

    def _name(self, scope: Scope | None, operation: Any) -> str:
        """Layers in the user's code, unlike those of a Functional model, may share a name."""
        scope = scope or (self._outer[-1] if self._outer else None)
        name = f"{scope.name}/{operation.name}" if scope and scope.name else operation.name
        if (key := (name, id(operation))) not in self._names:
            self._names[key] = f"{name}_{self._taken[name]}" if self._taken[name] else name
            self._taken[name] += 1
        return self._names[key]

    def _repeats(self, piece: Any, trace: Trace) -> dict[Visit | Event, bool]:
        """For each outermost visit, and each event outside all visits: whether it is a repeat."""
        trained = {id(v) for _, variables in self._flat.applied for v in variables}
        tops: list[Any] = [event.visits[0] if event.visits else event for event in trace.events]
        repeats: dict[Visit | Event, bool] = {}
        for top in dict.fromkeys([*tops, *(visit.top for visit in trace.visits)]):
            layer = top.layer if isinstance(top, Visit) else top.operation
            weights = set(map(id, layer.weights)) if isinstance(layer, keras.Layer) else set()
            repeats[top] = not self._is_first
            if piece.is_step and weights:
                is_idle = bool(trained) and weights.isdisjoint(trained)
                repeats[top] = is_idle or not weights.isdisjoint(self._counted)
            if not repeats[top]:
                inside = [e for e in trace.events if e is top or e.visits[:1] == (top,)]
                used = (getattr(event.operation, "weights", ()) for event in inside)
                self._counted.update(id(variable) for variables in used for variable in variables)
        return repeats
