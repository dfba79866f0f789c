"""Redundant convolutions: those of a plain network that come after it has seen the whole image."""

from collections import Counter

import numpy as np
from keras import layers

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.internals.tracing import StandIn

# How many times the image's size a receptive field must be, for most positions to see most of it.
FULL_REACH = 1.25
_DECODERS = (layers.Conv2DTranspose, layers.UpSampling2D)
_SLIDING = (
    *(layers.Conv2D, layers.DepthwiseConv2D, layers.SeparableConv2D),
    *(layers.AveragePooling2D, layers.MaxPooling2D),
)

# For height and width, as shares of the image: the receptive field, and the step between positions.
_Reach = tuple[np.ndarray, np.ndarray]


def find_redundant(graph: ChannelGraph) -> dict[Call, Call]:
    """The convolutions that the budget may skip, in order, each with the batch norm that goes too.

    A model that puts out images has none, as each position there has an answer of its own.
    """
    calls = [call for call in graph.calls if not call.is_repeat]
    if any(len(tensor.size) > 2 for tensor in graph.flat.outputs) or any(
        isinstance(call.operation, _DECODERS) for call in calls
    ):
        return {}
    uses, reaches = Counter(id(call.operation) for call in calls), _reaches(calls)

    def is_free(call: Call) -> bool:
        return (
            can_be_skipped(graph, call)
            and call.operation.trainable
            and uses[id(call.operation)] == 1
            and not any(graph.pinned[ids].any() for ids in ends_of(graph, call))
        )

    return {
        call: norm
        for norm in calls
        if isinstance(norm.operation, layers.BatchNormalization)
        and (call := _source(norm)) is not None
        and isinstance(call.operation, layers.Conv2D)
        and is_free(call)
        and is_free(norm)
        and None not in call.node.input_tensors[0].shape[1:]
        and call.inputs[0] in reaches
        and (reaches[call.inputs[0]][0] > FULL_REACH).all()
    }


def can_be_skipped(graph: ChannelGraph, call: Call) -> bool:
    """Whether it is a convolution or a batch norm that some weights make pass its input on."""
    layer = call.operation
    if type(layer) is layers.Conv2D:
        is_plain = (layer.padding, layer.strides, layer.groups) == ("same", (1, 1), 1)
        passes = is_plain and all(size > 1 and size % 2 for size in layer.kernel_size)
    else:
        passes = type(layer) is layers.BatchNormalization and layer.scale and layer.center
    return (
        passes
        and not isinstance(call.node, StandIn)
        and layer.activity_regularizer is None
        and call.inputs[0].size == call.outputs[0].size
        and all(tensor in graph.lanes for tensor in (call.inputs[0], call.outputs[0]))
    )


def ends_of(graph: ChannelGraph, call: Call) -> tuple[np.ndarray, np.ndarray]:
    """The channels that go in and come out. Skipping the call makes them the same."""
    return graph.lanes[call.inputs[0]].ids, graph.lanes[call.outputs[0]].ids


def _source(call: Call) -> Call | None:
    """The nearest call with weights before `call`, if nothing joins in between."""
    before = call.inputs[0].producer
    while before is not None and not before.weights and len(before.inputs) == 1:
        before = before.inputs[0].producer
    return before


def _reaches(calls: list[Call]) -> dict[Tensor, _Reach]:
    """By the narrowest path. Whatever else changes a map's size starts the count again."""
    reaches: dict[Tensor, _Reach] = {}
    for call in calls:
        maps = [tensor for tensor in call.inputs if len(tensor.size) == 4]
        if not maps or len(call.outputs) != 1 or len(call.outputs[0].size) != 4:
            continue
        layer, output = call.operation, call.outputs[0]
        if isinstance(layer, _SLIDING):
            window = getattr(layer, "kernel_size", None) or layer.pool_size
            size = maps[0].size[2:] if layer.data_format == "channels_first" else maps[0].size[1:3]
            field, step = reaches.get(maps[0]) or (1 / np.array(size), 1 / np.array(size))
            span = (np.array(window) - 1) * getattr(layer, "dilation_rate", 1)
            reaches[output] = field + span * step, step * layer.strides
        elif all(x in reaches and x.size == output.size for x in maps):
            reaches[output] = min((reaches[x] for x in maps), key=lambda reach: reach[0].min())
    return reaches
