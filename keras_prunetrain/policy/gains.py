"""How far each filter's output is scaled up before the next kernel reads it."""

import keras
import numpy as np

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.rules import MIXERS
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.internals.nodes import node_arguments, operation_key

# By the `id` of a kernel: its output axis, and a factor of 1 or more for each place on that.
Gains = dict[int, tuple[Binding, np.ndarray]]


def output_gains(graph: ChannelGraph) -> Gains:
    """A small weight is harmless only if nothing makes up for it, as a norm does."""
    writers = {binding.call: binding for binding in graph.with_role("writes") if not binding.part}
    later: dict[Tensor, np.ndarray] = {}
    normalized: set[Tensor] = set()
    reductions = {norm.call for norm in graph.norms}
    gains: Gains = {}
    for call in reversed(graph.calls):
        if not call.outputs:
            continue
        output = call.outputs[0]
        is_norm = isinstance(call.operation, MIXERS) or call in reductions
        if is_norm or (output in normalized and call not in writers):
            normalized.update(call.inputs)
        if output not in graph.lanes:
            continue
        ids = graph.lanes[output].ids
        gain = later.pop(output, np.ones(len(ids)))
        if (writer := writers.get(call)) is not None:
            gain = np.resize(gain, len(writer.ids))  # Once for each gate of a recurrent layer.
            if output in normalized:
                gain = np.maximum(gain, 1 / (_typical_norm(writer) + 1e-12))
            earlier = gains.get(id(writer.variable), (writer, 1.0))[1]
            gains[id(writer.variable)] = writer, np.maximum(gain, earlier)
            continue
        by_channel = np.zeros(graph.size)
        np.maximum.at(by_channel, ids, gain * _scale(call, len(ids)))
        for tensor in call.inputs:
            if tensor in graph.lanes:
                passed = by_channel[graph.lanes[tensor].ids]
                later[tensor] = np.maximum(later.get(tensor, 0), passed)
    return gains


def _typical_norm(writer: Binding) -> float:
    return float(np.sqrt(np.square(writer.variable.numpy(), dtype=float).sum() / len(writer.ids)))


def _scale(call: Call, width: int) -> np.ndarray:
    """What a call multiplies each channel by; the largest factor, if they aren't one a channel."""
    layer = call.operation
    if isinstance(layer, keras.layers.BatchNormalization):
        spread = np.sqrt(layer.moving_variance.numpy() + layer.epsilon)
        factor = (layer.gamma.numpy() if layer.scale else 1) / spread
    elif isinstance(layer, keras.layers.Normalization):
        spread = np.maximum(np.sqrt(np.asarray(layer.variance, float)), keras.config.epsilon())
        factor = spread if layer.invert else 1 / spread
    elif isinstance(layer, keras.layers.Rescaling):
        factor = np.asarray(layer.scale)
    elif operation_key(layer) == "applications.LayerScale":
        factor = layer.gamma.numpy()
    elif (kind := operation_key(layer)) in ("ops.Multiply", "ops.Divide", "ops.TrueDivide"):
        args = node_arguments(call.node, lambda x: 1.0)[0]
        first, second = (np.abs(np.asarray(x, float)) for x in args)
        factor = first * (second if kind == "ops.Multiply" else 1 / np.maximum(second, 1e-30))
    else:
        factor = np.ones(1)
    factor = np.abs(factor).astype(float).ravel()
    return factor if len(factor) == width else np.full(width, factor.max())
