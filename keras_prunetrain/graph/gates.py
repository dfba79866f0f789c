"""A branch's gate: the weights that silence it when they are zero."""

import keras

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.graph.tracing.events import FixedOperand, Op
from keras_prunetrain.internals.nodes import operation_key

_KEEP_ZERO = (
    *(keras.layers.Dropout, keras.layers.Identity, keras.layers.SpatialDropout2D),
    *("applications.LayerScale", "applications.StochasticDepth"),
)
_SCALING_NORMS = (keras.layers.BatchNormalization, keras.layers.LayerNormalization)


def find_gate(
    graph: ChannelGraph, tensor: Tensor, calls: list[Call], bindings: dict[Call, list[Binding]]
) -> tuple[Binding, ...]:
    """For the branch of `calls` that ends in `tensor`; empty if it has none."""
    call, inside = tensor.producer, set(calls)
    while call in inside and call is not None and (before := _scaled_input(call)) is not None:
        call = before.producer
    if call is None or call not in inside or call.outputs[0] not in graph.lanes:
        return ()
    layer, ids = call.operation, graph.lanes[call.outputs[0]].ids
    own = [binding for binding in bindings.get(call, []) if binding.ids is ids]
    if type(layer) in _SCALING_NORMS and layer.scale:
        gate = [b for b in own if b.variable is layer.gamma or b.variable is layer.beta]
    elif getattr(layer, "activation", keras.activations.linear) is keras.activations.linear:
        gate = [b for b in own if b.role == "writes" or len(b.variable.shape) == 1]
        gate = gate if any(binding.role == "writes" for binding in gate) else []
    else:
        return ()
    return tuple(gate) if all(b.variable.trainable for b in gate) else ()


def _scaled_input(call: Call) -> Tensor | None:
    """The input, if the call only multiplies it: by a constant, noise or a variable."""
    operation = call.operation
    if operation_key(operation) in _KEEP_ZERO:
        return call.inputs[0]
    if not isinstance(operation, Op) or operation.type not in ("Mul", "RealDiv"):
        return None
    computed = [
        place
        for place, x in enumerate(operation.operands)
        if not (isinstance(x, FixedOperand) or _is_variable(call.inputs[x]))
    ]
    if computed == [0] or (computed == [1] and operation.type == "Mul"):
        return call.inputs[operation.operands[computed[0]]]  # type: ignore[index]
    return None


def _is_variable(tensor: Tensor) -> bool:
    while (call := tensor.producer) is not None and call.is_view and call.inputs:
        tensor = call.inputs[0]
    return tensor.variable is not None
