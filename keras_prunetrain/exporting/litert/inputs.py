"""Preparing a network's inputs, so that they lose as little as they can in being rounded."""

from typing import Any

import numpy as np

from keras_prunetrain.exporting.litert.equalizing import WORTHWHILE_GAIN, scale_inputs
from keras_prunetrain.exporting.litert.network import Fused, Network
from keras_prunetrain.exporting.litert.ranges import Range, Ranges


def normalize_columns(network: Network, ranges: Ranges) -> None:
    """Columns in other units, such as an amount beside a share, get one range while in float."""
    given = network.given()
    for reader in filter(network.reads_channels, list(network.operations)):
        if (tensor := reader.inputs[0]) not in given.intersection(ranges):
            continue
        low, high, mean = ranges[tensor]
        # A shift would change what a convolution's padding stands for.
        middle = (low + high) / 2 * (network.kind(reader) == "FULLY_CONNECTED")
        widths = np.maximum(high - middle, middle - low)
        widths = np.where(widths > 0, widths, np.abs(middle).clip(1))
        if widths.min() * 2 * WORTHWHILE_GAIN > ranges[tensor].peak.max():
            continue
        kernel: Any = network.constant(reader.inputs[1])
        bias = network.bias(reader) + (kernel @ middle if middle.any() else 0)
        shifted = network.insert_before(reader, "SUB", [tensor, network.store(middle)])
        scaled = network.insert_before(reader, "MUL", [shifted, network.store(1 / widths)])
        ranges[shifted] = Range(low - middle, high - middle, mean - middle)
        ranges[scaled] = Range(*(x / widths for x in ranges[shifted]))
        reader.inputs = [scaled, reader.inputs[1], network.store(bias)]
        scale_inputs(network, reader, widths)


def merge_pixel_scaling(network: Network) -> None:
    """One operation in place of those that normalize an image, each of which would round it."""
    for image in (x for x in network.graph.inputs if len(network.shape(x)) == 4):
        tensor, chain = image, list[Any]()
        scale, shift = np.ones(channels := network.shape(image)[-1]), np.zeros(channels)
        while len(readers := network.readers(tensor)) == 1 and tensor not in network.graph.outputs:
            kind, value = network.kind(reader := readers[0]), network.constant(reader.inputs[-1])
            if (
                kind not in ("ADD", "SUB", "MUL", "DIV")
                or reader.builtinOptions.fusedActivationFunction != Fused.NONE
                or value is None
                or value.size != (value.shape or [1])[-1]
                or value.size not in (1, channels)
            ):
                break
            factor = value.ravel() ** {"MUL": 1, "DIV": -1}.get(kind, 0)
            scale = scale * factor
            shift = shift * factor + value.ravel() * {"ADD": 1, "SUB": -1}.get(kind, 0)
            tensor, chain = reader.outputs[0], [*chain, reader]
        if len(chain) > 1:
            merged: Any = network.writer(
                network.insert_affine(chain[0], image, scale, shift, Fused.NONE)
            )
            merged.outputs = [tensor]
            network.operations[:] = [x for x in network.operations if x not in chain]
