"""Kernels that traced code normalizes before it uses them, as in weight standardization."""

from typing import Any

import numpy as np

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.rules.operations import (
    BROADCASTS,
    ELEMENTWISE,
    FADING_REDUCTIONS,
    reduced_axes,
)
from keras_prunetrain.graph.site import Norm, Site
from keras_prunetrain.graph.tracing.events import FixedOperand, Op


def kernel_variable(site: Site, operand: int | FixedOperand, data: Any) -> Any | None:
    """The variable that a product's operand is, or is the normalized form of.

    Args:
        site: The product.
        operand: The place of its kernel, whose last two axes are the inputs and the outputs.
        data: The place of what the kernel is applied to.
    """
    if isinstance(operand, FixedOperand):
        return None
    tensor, shape = site.call.inputs[operand], site.shapes[operand]
    if tensor.variable is not None or len(shape) < 2 or isinstance(data, FixedOperand):
        return tensor.variable
    if (steps := _steps_to(tensor)) is None or not (site.lane(operand) and site.call.scopes):
        return None
    roots = [call.operation.variable for call in steps if call.operation.type == "Variable"]
    whole = [variable for variable in roots if tuple(variable.shape) == shape]
    if len(whole) != 1 or not all(_spares_inputs(call, whole[0]) for call in steps):
        return None
    site.prepared += steps
    if (lane := site.lane(data)) is not None:
        _fade_inputs(site, site.call.inputs[data], lane.axis, lane.ids, steps)
    return whole[0]


def _steps_to(tensor: Tensor) -> list[Call] | None:
    """The operations that make `tensor` from variables alone, value by value or by reducing."""
    steps: dict[Call, None] = {}
    stack = [tensor]
    while stack:
        call = stack.pop().producer
        kind = call.operation.type if call and isinstance(call.operation, Op) else None
        if call is None or kind not in ("Variable", *ELEMENTWISE, *BROADCASTS, *FADING_REDUCTIONS):
            return None
        stack += () if call in steps else call.inputs
        steps[call] = None
    return list(steps)


def _spares_inputs(call: Call, kernel: Any) -> bool:
    """Whether a step leaves the kernel's input axis in its place, and adds nothing along it."""
    op = call.operation
    if op.type in FADING_REDUCTIONS:
        over, rank = reduced_axes(call), call.node.input_tensors[0].ndim
        return over is not None and (op.attribute("keep_dims") or {*range(rank - 1)} <= {*over})
    shapes = [x.shape for x in op.operands if isinstance(x, FixedOperand)]
    shapes += [op.variable.shape] if op.variable is not None and op.variable is not kernel else []
    return all(len(shape) < 2 or shape[-2] == 1 for shape in shapes)


def _fade_inputs(site: Site, data: Tensor, axis: int, ids: np.ndarray, steps: list[Call]) -> None:
    """A row of zeros isn't one once it is normalized, so the layer's input itself must fade."""
    while data.producer is not None and getattr(data.producer.operation, "type", None) == "Pad":
        data = data.producer.inputs[0]
    scope = site.call.scopes[-1]
    if scope.inputs[:1] != [data] or any(call.scopes != site.call.scopes for call in steps):
        return site.pin(ids, "normalizes its kernel, and doesn't apply it to its layer's input")
    site.norms.append(Norm(site.call, axis - len(data.size), ids, "input"))
    for call in filter(reduced_axes, steps):
        over, shape = reduced_axes(call) or [], call.node.input_tensors[0].shape
        if len(shape) - 2 in over and shape[-2] == len(ids):
            site.norms.append(Norm(call, -2, ids, "reduction", over, len(shape)))
