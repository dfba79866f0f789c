"""Rounding kernels to int8 with less harm than the nearest values would do."""

from typing import Any

import numpy as np

from keras_prunetrain.exporting.litert.network import Network
from keras_prunetrain.exporting.litert.ranges import Ranges

# The quantizer divides each output channel's largest weight into this many steps.
LEVELS = 127
# A bias has 32 bits, in units of the kernel's step times that of the input, which may have 16.
# It would overflow if a step were under this share of the bias over the input's peak.
LEAST_STEP = 2**15 / 2**30


def round_kernels(network: Network, ranges: Ranges) -> None:
    """Puts them on the quantizer's grid. Each bias takes back the mean error that this causes."""
    for operation in filter(network.has_kernel, network.operations):
        tensor, bias = operation.inputs[0], network.bias(operation)
        kernel: Any = network.constant(operation.inputs[1])
        if tensor not in ranges:
            continue
        mean: Any = ranges[tensor].mean
        mean = (
            mean.repeat(kernel.shape[-1] // len(mean)) if network.reads_channels(operation) else 0
        )
        least = np.abs(bias) * LEAST_STEP / max(ranges[tensor].peak.max(), 1e-9)
        if network.kind(operation) == "DEPTHWISE_CONV_2D":
            rounded = on_grid(kernel.T, least).T
            error = ((rounded - kernel) * mean).sum((0, 1, 2))
        else:
            rounded = on_grid(kernel, least)
            error = ((rounded - kernel) * mean).reshape(len(kernel), -1).sum(1)
        operation.inputs = [tensor, network.store(rounded), network.store(bias - error)]


def on_grid(kernel: np.ndarray, least_steps: np.ndarray) -> np.ndarray:
    """For a kernel of outputs, any window, and inputs. The errors in each window cancel.

    Neighbouring pixels are alike, so errors of one sign would add up. A filter that looks for
    edges would then answer to plain brightness too.
    """
    rows = kernel.reshape(len(kernel), -1).astype(float)
    step = np.maximum(np.abs(rows).max(1) / LEVELS, least_steps.clip(1e-9))
    # The largest weight sets the quantizer's step, so that of a dead filter is raised.
    largest = np.arange(len(rows)), np.abs(rows).argmax(1)
    rows[largest] = np.copysign(LEVELS * step, rows[largest])
    windows, step = rows.reshape(len(rows), -1, kernel.shape[-1]), step[:, None, None]
    levels = np.round(exact := windows / step)
    surplus = np.round((levels - exact).sum(1, keepdims=True))
    # Those that were closest to going the other way do so. The largest has no error, and stays.
    ranks = np.argsort(np.argsort((exact - levels) * np.sign(surplus), 1), 1)
    levels -= np.sign(surplus) * (ranks < np.abs(surplus))
    return (levels * step).reshape(kernel.shape)
