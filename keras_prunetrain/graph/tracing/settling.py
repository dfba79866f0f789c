"""Keeping channels at each line of the user's code that can't take other widths.

Each such line has a restriction, a number that says how much is kept. It rises by one until the
code, traced again at smaller widths, does what the rules expect.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.families import families, units_of
from keras_prunetrain.graph.tracing.events import Op
from keras_prunetrain.graph.tracing.joining import Joined
from keras_prunetrain.graph.tracing.tracers import code_tracer

# What each restriction keeps: nothing, but the rule reads the call in its other way; the call's own
# channels; also those that its width may come from; all of its layer's; all that were traced.
OTHER_READING, OWN, SOURCES, LAYER, ALL = range(1, 6)


def raised_restrictions(graph: Any) -> dict[Any, int]:
    """Probes each trace with a few channels less in every layer; empty if all follow."""
    keep = _trial(graph)
    variable_shapes = _variable_shapes(graph, keep)
    # What a subclass of a stock layer has as `filters` or `units`.
    attributes = [
        (setting.target, {setting.key: setting.value(keep[setting.ids])})
        for setting in graph.settings
        if setting.target is not setting.call.operation and isinstance(setting.call.operation, Op)
    ]
    raised: dict[Any, int] = {}
    failed: set[int] = set()

    def shrinks(tensors: Any) -> bool:
        return any(not keep[graph.lanes[x].ids].all() for x in tensors if x in graph.lanes)

    for joined in graph.flat.traces:
        if id(joined.piece.root) in failed or not (
            joined.calls and shrinks(joined.tensors.values())
        ):
            continue
        shapes = [_shape(graph, joined, value, keep) for value in range(len(joined.trace.values))]
        index = code_tracer().first_departure(
            joined.piece, joined.trace, shapes, graph.flat.variables, variable_shapes, attributes
        )
        if index is not None:
            call = joined.calls[index]
            least = OTHER_READING if call in graph.doubtful else OWN
            least = least if shrinks(call.inputs + call.outputs) else SOURCES
            raised[call.place] = max(least, graph.restrictions.get(call.place, 0) + 1)
            failed.add(id(joined.piece.root))
    return raised


def kept_by(restrictions: Mapping[Any, int], traces: list[Joined]) -> Iterator[tuple[Tensor, str]]:
    """The tensors whose channels must stay, with the reason."""
    for joined in traces:
        done: set[Any] = set()
        for call in joined.calls:
            if (restriction := restrictions.get(call.place, 0)) < OWN:
                continue
            calls, tensors = [call], []
            if restriction >= SOURCES:
                tensors = [*_sources(call), *(call.scopes[-1].inputs if call.scopes else ())]
            if (
                restriction >= LAYER
                and (region := call.scopes[-1:] * (restriction < ALL)) not in done
            ):
                done.add(region)
                calls = [other for other in joined.calls if set(region) <= set(other.scopes)]
                tensors += joined.tensors.values() if restriction >= ALL else ()
            tensors += [tensor for each in calls for tensor in each.inputs + each.outputs]
            yield from ((tensor, _reason(call)) for tensor in tensors)


def _reason(call: Call) -> str:
    line = call.place[0]
    where = f"{Path(line[0]).name}, line {line[1]}" if isinstance(line, tuple) else f"'{call.name}'"
    return f"has its width fixed by the code at {where}"


def _sources(call: Call) -> Iterator[Tensor]:
    """The inputs of the nearest layers with weights before `call`, in its own scope."""
    stack, seen = list(call.inputs), set()
    while stack:
        producer = stack.pop().producer
        if (
            producer is None
            or producer in seen
            or producer.scopes[: len(call.scopes)] != call.scopes
        ):
            continue
        seen.add(producer)
        yield from producer.inputs
        stack += () if producer.weights else producer.inputs


def _trial(graph: Any) -> np.ndarray:
    """Neighbouring families lose different numbers, so that no two widths stay equal by chance."""
    units = units_of(graph)
    alive = np.ones(int(units.max(initial=-1)) + 1, bool)
    for index, members in enumerate(families(graph, units, np.bincount(units, graph.pinned) == 0)):
        alive[members[: min(1 + index % 3, len(members) // 2)]] = False
    return alive[units]


def _shape(graph: Any, joined: Joined, value: int, keep: np.ndarray) -> Any:
    tensor, shape = joined.tensors[value], joined.trace.values[value].shape
    if shape.rank is None or tensor.variable is not None or tensor in graph.blind:
        return None
    if tensor.producer in graph.prepared:  # It shrinks along two axes.
        return None
    sizes = list(shape)
    if (lane := graph.lanes.get(tensor)) is not None and sizes[lane.axis] is not None:
        sizes[lane.axis] = int(keep[lane.ids].sum())
    return tuple(sizes)


def _variable_shapes(graph: Any, keep: np.ndarray) -> dict[int, tuple[int, ...]]:
    shapes: dict[int, list[int]] = {}
    for binding in graph.bindings:
        if not (mask := keep[binding.ids]).all() and id(binding.variable) in graph.flat.variables:
            shape = shapes.setdefault(id(binding.variable), list(binding.variable.shape))
            shape[binding.axis] = int(mask.sum()) // (binding.groups if binding.is_split else 1)
    return {key: tuple(shape) for key, shape in shapes.items()}
