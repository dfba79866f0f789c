"""Residual branches: parts of a graph that can go as a whole."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import keras
import numpy as np

from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.flatten import Call, Tensor
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.internals.nodes import node_arguments, operation_key

_ADDS = (keras.layers.Add, "ops.Add")
_KEEP_ZERO = (keras.layers.Dropout, keras.layers.Identity, keras.layers.SpatialDropout2D)


@dataclass(frozen=True, eq=False)
class Branch:
    """The calls that serve only one operand of an add, where another operand bypasses them.

    Attributes:
        gate: Weights that silence the branch when they are zero. Empty unless the budget may
            choose the branch.
    """

    add: Call
    operand: int
    calls: tuple[Call, ...]
    gate: tuple[Binding, ...] = ()

    @property
    def key(self) -> tuple[int, int]:
        return self.add.index, self.operand


def find_branches(graph: ChannelGraph) -> list[Branch]:
    """Every branch that could be removed, in the order of their adds."""
    readers = Counter([t for call in graph.calls for t in call.inputs] + graph.flat.outputs)
    uses = Counter(id(call.operation) for call in graph.calls)
    scope_sizes = Counter(scope for call in graph.calls for scope in call.scopes)
    bindings: dict[Call, list[Binding]] = {}
    for binding in graph.bindings:
        bindings.setdefault(binding.call, []).append(binding)
    writers = {binding.call for binding in graph.with_role("writes")}

    def is_separable(add: Call, calls: list[Call]) -> bool:
        depth = len(add.scopes)
        inner = Counter(scope for call in calls for scope in call.scopes[depth:])
        return (
            all(call.scopes[:depth] == add.scopes and call not in graph.protected for call in calls)
            and all(scope_sizes[scope] == count for scope, count in inner.items())
            and all(uses[id(call.operation)] == 1 for call in calls if call.weights)
        )

    branches: list[Branch] = []
    adds: set[Call] = set()
    for add in graph.calls:
        if operation_key(add.operation) not in _ADDS or len(add.inputs) < 2:
            continue
        shapes = {x.shape for x in [*add.node.input_tensors, *add.node.outputs]}
        usable = add not in graph.protected and add.outputs[0] in graph.lanes
        if not usable or len(shapes) > 1 or uses[id(add.operation)] > 1:
            continue
        parts = [_exclusive(tensor, readers) for tensor in add.inputs]
        depths = [sum(call in writers for call in calls) for calls in parts]
        for operand, calls in enumerate(parts):
            if not depths[operand] or not is_separable(add, calls):
                continue
            if not _is_bypassed(calls, [t for i, t in enumerate(add.inputs) if i != operand]):
                continue
            choosable = (
                sorted(depths)[-2] < depths[operand]
                and adds.isdisjoint(calls)
                and all(call.operation.trainable for call in calls if call in writers)
            )
            gate = _gate(add.inputs[operand], calls, bindings) if choosable else ()
            branches.append(Branch(add, operand, tuple(calls), gate))
        adds.add(add)
    return branches


def _exclusive(tensor: Tensor, readers: Counter[Tensor]) -> list[Call]:
    """The calls that would be unused if one reader of `tensor` went away."""
    lost: Counter[Tensor] = Counter()
    calls, stack = [], [tensor]
    while stack:
        tensor = stack.pop()
        lost[tensor] += 1
        call = tensor.producer
        if call is not None and all(lost[t] == readers[t] for t in call.outputs):
            calls.append(call)
            stack += call.inputs
    return sorted(calls, key=lambda call: call.index)


def _is_bypassed(calls: list[Call], others: list[Tensor]) -> bool:
    """Whether everything that feeds `calls` also reaches `others`."""
    inside = set(calls)
    entries = {t for call in calls for t in call.inputs if t.producer not in inside}
    earliest = min(t.producer.index if t.producer else -1 for t in entries)
    seen: set[Tensor] = set()
    stack = list(others)
    while stack and not entries <= seen:
        tensor = stack.pop()
        if tensor not in seen:
            seen.add(tensor)
            if tensor.producer is not None and tensor.producer.index > earliest:
                stack += tensor.producer.inputs
    return entries <= seen


def _gate(
    tensor: Tensor, calls: list[Call], bindings: dict[Call, list[Binding]]
) -> tuple[Binding, ...]:
    call = tensor.producer
    while call in calls and call is not None and type(call.operation) in _KEEP_ZERO:
        call = call.inputs[0].producer
    if call is None or call not in calls:
        return ()
    layer, own = call.operation, bindings.get(call, [])
    if type(layer) is keras.layers.BatchNormalization and layer.scale:
        gate = [b for b in own if b.variable is layer.gamma or b.variable is layer.beta]
    elif any(b.role == "writes" for b in own) and layer.activation is keras.activations.linear:
        gate = [b for b in own if b.role == "writes" or b.variable is layer.bias]
    else:
        return ()
    return tuple(gate) if all(b.variable.trainable for b in gate) else ()


def _value_of(values: dict[int, object], tensor: object) -> object:
    return values[id(tensor)]


def branch_constant(graph: ChannelGraph, branch: Branch, dead: set[Call]) -> np.ndarray | None:
    """What a branch emits on each channel, if its `dead` kernels make that a constant.

    A constant that passes through a padded convolution differs at the border, so the branch is
    run rather than reasoned about.
    """
    values: dict[Tensor, object] = {}
    for call in branch.calls:
        if call in dead:
            inputs = [keras.ops.zeros(tensor.size, tensor.dtype) for tensor in call.inputs]
        elif all(tensor in values for tensor in call.inputs):
            inputs = [values[tensor] for tensor in call.inputs]
        else:
            continue
        by_id = dict(zip(map(id, call.node.input_tensors), inputs, strict=True))
        args, kwargs = node_arguments(call.node, partial(_value_of, by_id))
        if kwargs.get("training"):
            return None
        values[call.outputs[0]] = call.operation(*args, **kwargs)
    emitted = values.get(branch.add.inputs[branch.operand])
    if emitted is None:
        return None
    array = keras.ops.convert_to_numpy(keras.ops.cast(emitted, "float32"))
    axis = graph.lanes[branch.add.outputs[0]].axis
    rows = np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])
    uniform = np.isfinite(rows).all() and np.allclose(rows, rows[0], rtol=1e-5, atol=1e-5)
    return rows[0] if uniform else None
