"""The kernels that read a model's channels, and how each can be rewritten to read fewer."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from keras import layers

from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.rules.products import parse_equation
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.graph.tracing.events import Op
from keras_prunetrain.internals.sublayers import walk

TRANSPOSED = (layers.Conv1DTranspose, layers.Conv2DTranspose, layers.Conv3DTranspose)
SEPARABLE = (layers.SeparableConv1D, layers.SeparableConv2D)


@dataclass(frozen=True, eq=False)
class Reader:
    """A kernel whose input can be watched. That input is taken as rows of `len(ids)` values.

    Attributes:
        binding: The kernel's input axis.
        layer: The layer that applies it, or `None` for a product in the user's own code.
        axis: The first of the input's axes that the kernel sums over, counted from the end.
        axes: How many those are. Attention's last kernel sums over heads and their values.
        ids: The channel of each column. After a `Flatten`, each position is a row of its own.
        bias: The variable that can take up a constant in the input, if there is one.
    """

    binding: Binding
    layer: Any
    axis: int
    axes: int
    ids: np.ndarray
    bias: Any

    @property
    def kernel(self) -> Any:
        return self.binding.variable

    def rewritten(self, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel for inputs that go through `maps` first, and what it makes of their constants.

        `maps` has a matrix for each equal block of the columns. Its last row is the constant.
        """
        count, _, size = maps.shape
        kernel, groups = self.kernel.numpy().astype(maps.dtype), self.binding.groups
        is_last = self.binding.axis == kernel.ndim - 1
        kernel = np.swapaxes(kernel, -1, -2) if is_last else kernel
        outputs = math.prod(kernel.shape[self.binding.axis - is_last + self.axes :])
        if groups > 1:
            blocks = kernel.reshape(-1, size, groups, outputs // groups).swapaxes(1, 2)
        else:
            blocks = kernel.reshape(-1, count, size, outputs)
        new, shift = maps[:, :-1] @ blocks, (maps[:, -1:] @ blocks.sum(0))
        new = (new.swapaxes(1, 2) if groups > 1 else new).reshape(kernel.shape)
        new = np.swapaxes(new, -1, -2) if is_last else new
        return new, (shift if groups > 1 else shift.sum(0)).ravel()


def find_readers(graph: ChannelGraph) -> tuple[list[Reader], list[Binding]]:
    """The kernels that read channels which may go: those that can be refitted, and the rest.

    The last kernel of all is among the first in any case, as what it reads are the features.
    """
    users: dict[int, set[int]] = defaultdict(set)
    for binding in graph.with_role("reads", "writes"):
        users[id(binding.variable)].add(id(binding.call.operation))
    bindings = {(id(b.variable), b.axis): b for b in graph.with_role("reads")[::-1]}.values()
    readers: list[Reader] = []
    others = []
    for place, binding in enumerate(bindings):
        kernel, is_pinned = binding.variable, graph.pinned[binding.ids].all()
        if not kernel.trainable or (is_pinned and (place or binding.call.is_repeat)):
            continue
        is_free = len(users[id(kernel)]) == 1 and kernel.constraint is None
        if is_free and (reader := _reader(graph, binding)) is not None:
            readers.append(reader)
        elif not is_pinned:
            others.append(binding)
    return readers[::-1], others


def _reader(graph: ChannelGraph, binding: Binding) -> Reader | None:
    call, kernel = binding.call, binding.variable
    if isinstance(call.operation, Op):
        return _product_reader(graph, binding)
    # A subclass's own `call` may change its input before the stock one gets it.
    is_subclass = bool(call.scopes) and call.scopes[-1].model is call.operation
    if is_subclass and call.inputs[:1] != call.scopes[-1].inputs[:1]:
        return None
    layer = next((x for x in walk(call.operation) if _input_kernel(x) is kernel), None)
    if layer is None or isinstance(call.operation, layers.SpectralNormalization):
        return None
    axis, axes = -1, 1
    if isinstance(layer, layers.EinsumDense):
        if (axes := _summed_axes(layer)) == 0 or binding.axis != 0:
            return None
        axis = -axes
    elif getattr(layer, "data_format", None) == "channels_first":
        axis = 1 - len(kernel.shape)
    ids = np.repeat(binding.ids, math.prod(kernel.shape[1:axes]))
    ids = ids if binding.groups > 1 else _one_position(ids)
    return Reader(binding, layer, axis, axes, ids, _bias(layer, binding, axes))


def _product_reader(graph: ChannelGraph, binding: Binding) -> Reader | None:
    """Only where the kernel is the variable itself, and a matrix or a convolution's."""
    call, kernel = binding.call, binding.variable
    data = [x for x in call.inputs if x.variable is None]
    is_plain = len(kernel.shape) == 2 or call.operation.type.startswith("Conv")
    if not (is_plain and len(data) == 1 and len(call.inputs) == 2 and data[0] in graph.lanes):
        return None
    axis = graph.lanes[data[0]].axis - len(data[0].size)
    return Reader(binding, None, axis, 1, _one_position(binding.ids), None)


def _input_kernel(layer: Any) -> Any:
    if isinstance(layer, SEPARABLE):
        return layer.pointwise_kernel
    owner = layer.cell if isinstance(layer, layers.RNN) else layer
    return getattr(owner, "kernel", None)


def _summed_axes(layer: Any) -> int:
    """How many of the input's last axes are the kernel's first. 0 for any other equation."""
    rank = len(layer.equation.split(",")[0].replace("...", ""))
    (data, kernel), result = parse_equation(layer.equation, [[1] * rank, layer.kernel.shape])
    count = sum(label in data for label in kernel)
    is_plain = count and data.endswith(kernel[:count]) and result.endswith(kernel[count:])
    return count if is_plain and not set(kernel[:count]) & set(result) else 0


def _one_position(ids: np.ndarray) -> np.ndarray:
    first = ids[: len(np.unique(ids))]
    return (
        first
        if np.array_equal(np.resize(first, len(ids)), ids) and not len(ids) % len(first)
        else ids
    )


def _bias(layer: Any, binding: Binding, axes: int) -> Any | None:
    """Padding would leave a constant out at the border."""
    shape = binding.variable.shape
    is_padded = getattr(layer, "padding", "valid") != "valid" and max(shape[:-2]) > 1
    if is_padded or isinstance(layer, (layers.RNN, *TRANSPOSED)) or layer.bias is None:
        return None
    is_whole = math.prod(layer.bias.shape) == math.prod(shape[binding.axis + axes :])
    return layer.bias if is_whole and layer.bias.trainable else None
