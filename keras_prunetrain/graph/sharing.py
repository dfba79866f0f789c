"""Layers that are called more than once, and variables that several calls use."""

from collections import defaultdict
from collections.abc import Sequence

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.flatten import FlatGraph
from keras_prunetrain.graph.rules.operations import BROADCASTS, ELEMENTWISE, reduced_axes
from keras_prunetrain.graph.site import Binding, Flow, Norm
from keras_prunetrain.graph.tracing.events import Op

_TOTALS = ("L2Loss", "Max", "Mean", "Sum")


def tie_repeated(flat: FlatGraph, stateful: set[int], flow: Flow) -> None:
    """Whatever is called twice must look the same at both calls afterwards."""
    calls: dict[int, list[list[Tensor]]] = defaultdict(list)
    for call in flat.calls:
        if id(call.operation) in stateful and not isinstance(call.operation, Op):
            calls[id(call.operation)].append(call.inputs + call.outputs)
    for scope in flat.scopes:
        if not scope.is_traced:
            calls[id(scope.model)].append(scope.inputs)
    for uses in calls.values():
        for tensors in zip(*uses, strict=False):
            _tie_tensors(tensors, flow)


def tie_reductions(flat: FlatGraph, norms: list[Norm], flow: Flow) -> None:
    """Reductions that look alike while their layer runs must lose the same channels."""
    by_owner: dict[int, list[Call]] = defaultdict(list)
    for call in filter(reduced_axes, flat.calls):
        by_owner[id(call.scopes[-1].model if call.scopes else None)].append(call)
    for norm in norms:
        for call in by_owner[id(norm.owner)]:
            if norm.is_reduction_of(call.node.input_tensors[0].shape, reduced_axes(call) or ()):
                others = [x.ids for x in norms if x.call is call and x.axis == norm.axis]
                if others:
                    flow.union.tie(norm.ids, others[0])
                else:
                    flow.pins.append((norm.ids, f"'{call.name}' reduces other values alike"))


def _tie_tensors(tensors: Sequence[Tensor], flow: Flow) -> None:
    lanes = [flow.lanes[tensor] for tensor in tensors if tensor in flow.lanes]
    places = {
        (len(t.size) - flow.lanes[t].axis, len(flow.lanes[t].ids))
        for t in tensors
        if t in flow.lanes
    }
    if len(lanes) == len(tensors) and len(places) == 1:
        for lane in lanes[1:]:
            flow.union.tie(lanes[0].ids, lane.ids)
        return
    known = (flow.reasons[tensor] for tensor in tensors if tensor in flow.reasons)
    reason = next(known, "feeds a shared layer whose other inputs differ")
    for tensor in tensors:
        flow.pin(tensor, reason)


def tie_variables(
    flat: FlatGraph,
    bindings: list[Binding],
    protected: dict[Call, str],
    blind: set[Tensor],
    prepared: set[Call],
    flow: Flow,
) -> None:
    """Each axis of a variable has one set of channels. It keeps them if some use is unknown."""
    foreign = {id(v): why for call, why in protected.items() for v in call.weights}
    owners: dict[int, Call] = {}
    axes: dict[tuple[int, int], Binding] = {}
    users: dict[int, set[Call]] = defaultdict(set)
    for binding in bindings:
        key, call = id(binding.variable), binding.call
        users[key].add(call)
        first = call if isinstance(call.operation, Op) else owners.setdefault(key, call)
        if first.operation is not call.operation:
            foreign[key] = f"'{first.name}' shares weights with another layer"
        if len((same := axes.setdefault((key, binding.axis), binding)).ids) == len(binding.ids):
            flow.union.tie(same.ids, binding.ids)
        else:
            foreign[key] = f"'{same.call.name}' has weights that other code uses"

    # Any other operation on a variable knows of only one of its axes.
    seen: dict[int, set[int]] = {}
    for call in (call for call in flat.calls if call not in prepared):
        for tensor in call.inputs:
            variable = tensor.variable
            if variable is not None and tensor not in blind and call not in users[id(variable)]:
                seen[id(variable)] = {flow.lanes[tensor].axis} if tensor in flow.lanes else set()
    for binding in bindings:
        key = id(binding.variable)
        if key in foreign:
            flow.pins.append((binding.ids, foreign[key]))
        elif binding.axis not in seen.get(key, [binding.axis]):
            flow.pins.append(
                (binding.ids, f"'{binding.call.name}' has weights that other code uses")
            )


def blind_tensors(flat: FlatGraph) -> set[Tensor]:
    """Variables that are only summed up, as in a hand-written weight decay: any width suits."""
    readers: dict[Tensor, list[Call]] = defaultdict(list)
    for call in flat.calls:
        for tensor in call.inputs:
            readers[tensor].append(call)

    def cone(tensor: Tensor) -> list[Tensor] | None:
        found = [tensor]
        for call in readers[tensor]:
            kind = getattr(call.operation, "type", None) if set(call.inputs) == {tensor} else None
            if kind in _TOTALS and call.outputs[0].size == ():
                continue
            if kind not in (*ELEMENTWISE, *BROADCASTS) or (more := cone(call.outputs[0])) is None:
                return None
            found += more
        return found if readers[tensor] else None

    variables = (
        c.outputs[0] for c in flat.calls if getattr(c.operation, "variable", None) is not None
    )
    return {tensor for variable in variables for tensor in cone(variable) or ()}
