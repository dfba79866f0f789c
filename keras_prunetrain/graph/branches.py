"""Residual branches: parts of a graph that can go as a whole."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import keras
import numpy as np

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.gates import find_gate
from keras_prunetrain.graph.kinds import RULES, has_rule
from keras_prunetrain.graph.masks import loses_mask, masked_tensors
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.graph.tracing.events import Op
from keras_prunetrain.internals.nodes import is_stock, node_arguments, operation_key
from keras_prunetrain.internals.tracing import StandIn

_ADDS = (keras.layers.Add, "ops.Add", "tf.Add", "tf.AddN", "tf.AddV2")


@dataclass(frozen=True, eq=False)
class Branch:
    """The calls that serve only one operand of an add, where another operand bypasses them.

    Attributes:
        gate: Weights that silence the branch when they are zero. Empty unless the budget may
            choose the branch.
        loses_mask: Whether later layers would get a padding mask without it. It then stays, and
            is listed only because a stored record may have removed it.
    """

    add: Call
    operand: int
    calls: tuple[Call, ...]
    gate: tuple[Binding, ...] = ()
    loses_mask: bool = False

    @property
    def key(self) -> tuple[int, int]:
        return self.add.index, self.operand

    @property
    def is_in_code(self) -> bool:
        """Whether the add is in the user's code. It then stays, and the layers become hollow."""
        return isinstance(self.add.node, StandIn)


def find_branches(graph: ChannelGraph) -> list[Branch]:
    """Every branch that could be removed, in the order of their adds."""
    counted = [call for call in graph.calls if not call.is_repeat]
    readers = Counter([t for call in counted for t in call.inputs] + graph.flat.outputs)
    uses = Counter(id(call.operation) for call in counted)
    scope_sizes = Counter(scope for call in counted for scope in call.scopes)
    bindings: dict[Call, list[Binding]] = {}
    for binding in graph.bindings:
        bindings.setdefault(binding.call, []).append(binding)
    writers = {binding.call for binding in graph.with_role("writes")}
    masked = masked_tensors(graph.flat)

    def is_separable(add: Call, calls: list[Call]) -> bool:
        depth = len(add.scopes)
        inner = Counter(scope for call in calls for scope in call.scopes[depth:])
        return (
            all(call.scopes[:depth] == add.scopes for call in calls)
            and all(c not in graph.protected or _is_bare(c) for c in calls)
            and all(scope_sizes[scope] == count for scope, count in inner.items())
            and all(uses[id(call.operation)] == 1 for call in calls if call.weights)
        )

    branches: list[Branch] = []
    adds: set[Call] = set()
    for add in counted:
        if operation_key(add.operation) not in _ADDS or len(add.inputs) < 2:
            continue
        if len(getattr(add.operation, "operands", add.inputs)) > len(add.inputs):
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
            if not isinstance(add.node, StandIn) and loses_mask(add, calls, masked):
                branches.append(Branch(add, operand, tuple(calls), loses_mask=True))
                continue
            choosable = (
                sorted(depths)[-2] < depths[operand]
                and adds.isdisjoint(calls)
                and all(
                    b.variable.trainable
                    for c in calls
                    for b in bindings.get(c, ())
                    if b.role == "writes"
                )
            )
            gate = find_gate(graph, add.inputs[operand], calls, bindings) if choosable else ()
            branch = Branch(add, operand, tuple(calls), gate)
            if not branch.is_in_code or (gate and _can_be_hollow(calls, gate[0].call)):
                branches.append(branch)
        if any(depths) or not isinstance(add.operation, Op):
            adds.add(add)
    return branches


def _is_bare(call: Call) -> bool:
    return isinstance(call.operation, Op) and not call.weights


def _can_be_hollow(calls: list[Call], gate: Call) -> bool:
    """Only stock layers can. A variable of the user's before the gate would be left over."""
    for call in calls:
        layer = call.operation
        is_registered = type(layer) in RULES and not is_stock(type(layer))
        if call.weights and isinstance(layer, Op):
            if call.outputs[0] in _ancestors(gate, calls):
                return False
        elif call.weights and (is_registered or not has_rule(layer) or len(call.outputs) > 1):
            return False
    return not isinstance(gate.operation, Op)


def _ancestors(last: Call, calls: list[Call]) -> set[Tensor]:
    found = set(last.inputs)
    for call in reversed(calls):
        found.update(() if found.isdisjoint(call.outputs) else call.inputs)
    return found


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
    if not entries:
        return False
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


def _value_of(values: dict[int, object], tensor: object) -> object:
    return values[id(tensor)]


def branch_constant(graph: ChannelGraph, branch: Branch, dead: set[Call]) -> np.ndarray | None:
    """What a branch emits on each channel, if its `dead` kernels make that a constant.

    A constant that passes through a padded convolution differs at the border, so the branch is
    run rather than reasoned about.
    """
    is_traced = branch.is_in_code or any(isinstance(call.node, StandIn) for call in branch.calls)
    if is_traced or branch.loses_mask:
        return None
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
