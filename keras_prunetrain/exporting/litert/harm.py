"""Finding the tensors that eight bits are too few for, by rounding one at a time."""

from collections.abc import Sequence

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_prunetrain.exporting.litert.network import LINEAR, Network, Sample, Types
from keras_prunetrain.exporting.litert.ranges import Range, Ranges

# Each trial runs a number of examples in this range, by how many all trials can do in that many
# multiplications.
EXAMPLES, MULTIPLICATIONS = (4, 16), 5e11


def harms(
    network: Network, ranges: Ranges, tensors: list[int], samples: Sequence[Sample]
) -> np.ndarray:
    """For each of `tensors`, the outputs' squared error as a share of their variance."""
    work = sum(
        np.prod(network.shape(each.outputs[0])[:-1]) * np.prod(network.shape(each.inputs[1]))
        for each in network.operations
        if network.kind(each) in LINEAR
    )
    count = int(np.clip(MULTIPLICATIONS / max(work * len(tensors), 1), *EXAMPLES))
    chosen = samples[:: max(len(samples) // count, 1)][:count]
    exact = _outputs(network, chosen)
    # Some variance is always there, for a column that these few examples leave constant.
    variances = [x.var(0) + 0.1 * x.var(0).min() + 1e-6 * x.mean(0) ** 2 + 1e-20 for x in exact]
    found = []
    for tensor in tensors:
        operations, outputs = list(network.operations), network.graph.outputs
        inputs = [list(each.inputs) for each in operations]
        _round(network, tensor, ranges[tensor])
        triples = zip(_outputs(network, chosen), exact, variances, strict=True)
        found.append(sum((np.square(new - old) / each).mean() for new, old, each in triples))
        network.operations[:], network.graph.outputs = operations, outputs
        del network.tensors[-2:]
        for operation, own in zip(operations, inputs, strict=True):
            operation.inputs = own
    return np.nan_to_num(found)


def _outputs(network: Network, samples: Sequence[Sample]) -> list[np.ndarray]:
    """Each with a row for every example and position."""
    outputs = [x for x in network.graph.outputs if network.tensors[x].type == Types.FLOAT32]
    widths = [network.width(x) for x in outputs]
    columns = zip(widths, zip(*network.values(outputs, samples), strict=True), strict=True)
    return [np.concatenate([x.reshape(-1, width) for x in each]) for width, each in columns]


def _round(network: Network, tensor: int, values: Range) -> None:
    """Has whatever reads it get it by way of int8."""
    readers, writer = network.readers(tensor), network.writer(tensor)
    place = 0 if writer is None else network.operations.index(writer) + 1
    small, rounded = network.like(tensor), network.like(tensor)
    network.insert(place, "QUANTIZE", [tensor], small)
    network.insert(place + 1, "DEQUANTIZE", [small], rounded)
    low, high = min(values.low.min(), 0), max(values.high.max(), 1e-9)
    grid = schema.QuantizationParametersT()
    grid.scale, grid.zeroPoint = [(high - low) / 255], [round(-128 - 255 * low / (high - low))]
    network.tensors[small].type, network.tensors[small].quantization = Types.INT8, grid
    for reader in readers:
        reader.inputs = [rounded if x == tensor else x for x in reader.inputs]
    network.graph.outputs = [rounded if x == tensor else x for x in network.graph.outputs]
