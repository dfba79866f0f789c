"""Giving all channels of a tensor about the same range, as in int8 they share one scale.

Each channel is divided by a factor in the kernel that writes it, and multiplied by that in those
that read it. This is exact through ReLU, pooling, sums and gates. A sigmoid or a hard swish needs
the true values, and gets them from a 1x1 depthwise convolution.
"""

from typing import Any

import numpy as np

from keras_prunetrain.exporting.litert.network import LINEAR, Fused, Network
from keras_prunetrain.exporting.litert.ranges import SIGMOID_END, Range, Ranges

# A channel that the examples hardly excite keeps room for this share of the largest one's range.
LEAST_FACTOR = 1 / 256
# A further operation is worth its time only if a typical channel gains this much resolution.
WORTHWHILE_GAIN = 2.0
# These commute with a positive factor for each channel, if they keep the number of channels.
_PASSING = (
    *("PAD", "MIRROR_PAD", "MAX_POOL_2D", "AVERAGE_POOL_2D", "RELU", "LEAKY_RELU", "RESHAPE"),
    *("EXPAND_DIMS", "SQUEEZE", "RESIZE_BILINEAR", "RESIZE_NEAREST_NEIGHBOR"),
)
_REDUCING = ("MEAN", "SUM", "REDUCE_MAX")


def equalize(network: Network, ranges: Ranges, gain: float = WORTHWHILE_GAIN) -> None:
    """Edits `network`, and `ranges` with it. It adds an operation only for at least `gain`."""
    for group in _groups(network):
        readers = [(x, each) for x in group for each in network.readers(x)]
        kernels = [each for _, each in readers if network.reads_channels(each)]
        gates = [each for _, each in readers if _is_gate(network, each)]
        writers = [network.writer(x) for x in group]
        if (
            not kernels
            or set(group).intersection(network.graph.outputs)
            or not all(x and (_writes_channels(network, x) or _passed(network, x)) for x in writers)
            or not all(
                r in (*kernels, *gates) or x in _passed(network, r) or network.kind(r) == "SHAPE"
                for x, r in readers
            )
        ):
            continue
        peaks = np.array([ranges[x].peak for x in group])
        shares = peaks / peaks.max(1, keepdims=True).clip(1e-30)
        factors = shares.mean(0).clip(LEAST_FACTOR)
        for writer, peak in zip(writers, peaks, strict=True):
            if _fused(writer) == Fused.RELU6:  # Its ceiling falls with the factor.
                factors = np.maximum(factors, peak / 6)
        if gates and np.median(factors) * gain > 1:
            continue
        for tensor, writer in zip(group, writers, strict=True):
            ranges[tensor] = Range(*(x / factors for x in ranges[tensor]))
            _divide(network, writer, factors)
        for reader in kernels:
            scale_inputs(network, reader, factors)
        for reader in gates:
            _restore_for_gate(network, reader, factors, ranges)


def _groups(network: Network) -> list[list[int]]:
    """The tensors that must have the same factors."""
    groups = {x: {x} for x in network.activations() if network.width(x) > 1}
    for operation in network.operations:
        if passed := _passed(network, operation):
            joined = set().union(*(groups[x] for x in (*passed, operation.outputs[0])))
            groups.update(dict.fromkeys(joined, joined))
    return [sorted(group) for tensor, group in groups.items() if tensor == min(group)]


def _fused(operation: Any) -> int:
    return getattr(operation.builtinOptions, "fusedActivationFunction", Fused.NONE)


def _passed(network: Network, operation: Any) -> list[int]:
    """The inputs whose factors its output has too."""
    kind, shape = network.kind(operation), network.shape(operation.outputs[0])
    activations = set(network.activations())
    inputs = [x for x in operation.inputs if x in activations]
    fitting = [x for x in inputs if network.shape(x)[-1:] == shape[-1:] not in ([], [1])]
    if not fitting or _fused(operation) not in (Fused.NONE, Fused.RELU):
        return []
    if kind in _REDUCING:
        axes, rank = network.constant(operation.inputs[1], "int32"), len(network.shape(inputs[0]))
        return fitting if axes is not None and rank - 1 not in axes % rank else []
    if kind in ("ADD", "SUB"):
        return fitting if fitting == inputs else []
    if kind == "MUL" and len(set(inputs)) == len(inputs):
        # The other operand is a gate, which has a range of its own.
        return [max(fitting, key=lambda x: (_is_signal(network, x), np.prod(network.shape(x))))]
    if kind == "HARD_SWISH":
        return fitting if _is_gate(network, operation) else []
    return fitting if kind in _PASSING and fitting == inputs[:1] else []


def _is_signal(network: Network, tensor: int) -> bool:
    writer = network.writer(tensor)
    if writer is not None and network.kind(writer) == "MUL":  # As in a hard sigmoid's sixth.
        return all(network.constant(x) is None for x in writer.inputs)
    return writer is None or network.kind(writer) != "LOGISTIC"


def _writes_channels(network: Network, operation: Any) -> bool:
    passing = Fused.NONE, Fused.RELU, Fused.RELU6
    return network.has_kernel(operation) and _fused(operation) in passing


def _is_gate(network: Network, operation: Any) -> bool:
    is_map = len(network.shape(operation.inputs[0])) == 4
    return is_map and network.kind(operation) in ("LOGISTIC", "HARD_SWISH")


def _divide(network: Network, writer: Any, factors: np.ndarray) -> None:
    kind = network.kind(writer)
    for place, tensor in enumerate(writer.inputs if kind in (*LINEAR, "ADD", "SUB") else ()):
        if (value := network.constant(tensor)) is not None:
            is_first_axis = place == 1 and kind in ("CONV_2D", "FULLY_CONNECTED")
            divided = (value.T / factors).T if is_first_axis else value / factors
            writer.inputs[place] = network.store(divided)


def scale_inputs(network: Network, reader: Any, factors: np.ndarray) -> None:
    """Has a kernel multiply each of its input channels by a factor."""
    kernel: Any = network.constant(reader.inputs[1])
    reader.inputs[1] = network.store(kernel * factors.repeat(kernel.shape[-1] // len(factors)))


def _restore_for_gate(network: Network, gate: Any, factors: np.ndarray, ranges: Ranges) -> None:
    (tensor,), is_sigmoid = gate.inputs, network.kind(gate) == "LOGISTIC"
    shift, fused = (0, Fused.NONE) if is_sigmoid else (3, Fused.RELU6)
    true = network.insert_affine(gate, tensor, factors, shift, fused)
    low, high, mean = (x * factors for x in ranges[tensor])
    if is_sigmoid:
        ranges[true] = Range(*(x.clip(-SIGMOID_END, SIGMOID_END) for x in (low, high, mean)))
        gate.inputs = [true]
        return
    # A hard swish is `x * relu6(x + 3) / 6`.
    ranges[true] = Range(0 * low, 0 * high + 6, mean)
    sixth = network.insert_before(gate, "MUL", [true, network.store(np.array(1 / 6))])
    ranges[sixth] = Range(*(x / 6 for x in ranges[true]))
    network.insert(network.operations.index(gate), "MUL", [tensor, sixth], gate.outputs[0])
    network.operations.remove(gate)
