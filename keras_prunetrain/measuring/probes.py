"""Probes: single convolutions and matrix products, of the shapes that a network has."""

from typing import Any, NamedTuple

import keras

from keras_prunetrain.graph.site import Term
from keras_prunetrain.policy.plan import Prunable


class Shape(NamedTuple):
    """All of a layer's work but its widths. `height` and `width` are those of its output."""

    kind: str
    height: int
    width: int = 1
    kernel_height: int = 1
    kernel_width: int = 1
    stride: int = 1


class Probe(NamedTuple):
    shape: Shape
    inputs: int
    outputs: int

    @property
    def input_shape(self) -> tuple[int, ...]:
        kind, height, width, *_, stride = self.shape
        if kind == "product":
            return 1, height, self.inputs
        return 1, height * stride, width * stride, self.inputs

    @property
    def kernel_shape(self) -> tuple[int, ...]:
        kind, _, _, height, width, _ = self.shape
        if kind == "product":
            return self.inputs, self.outputs
        return height, width, self.inputs, 1 if kind == "depthwise" else self.outputs

    def apply(self, kernel: Any, x: Any) -> Any:
        if self.shape.kind == "product":
            return keras.ops.matmul(x, kernel)
        convolve = keras.ops.depthwise_conv if self.shape.kind == "depthwise" else keras.ops.conv
        return convolve(x, kernel, self.shape.stride, "same", "channels_last")


# Its time is that of calling a runtime at all.
EMPTY = Probe(Shape("product", 1), 1, 1)


def probe_for(graph: Prunable, term: Term) -> Probe | None:
    """The probe that does the work of `term` at its present widths, if one can."""
    layer, widths = term.call.operation, [len(ids) for ids in term.lanes]
    if not (term.macs and term.weights and widths):
        return None
    if isinstance(layer, keras.layers.Conv2D | keras.layers.DepthwiseConv2D):
        size = term.call.outputs[0].size
        height, width = size[1:3] if layer.data_format == "channels_last" else size[2:]
        kind = "depthwise" if len(widths) == 1 else "convolution"
        if kind == "depthwise" or layer.groups == 1:
            shape = Shape(kind, height, width, *layer.kernel_size, max(layer.strides))  # type: ignore[call-arg]
            return Probe(shape, widths[0], widths[-1])
    if len(widths) == 1:
        return None
    grain = int(graph.grains[term.lanes[1]].max())
    inputs = max(1, round(widths[0] * term.weights / grain))
    rows = max(1, round(term.macs / term.weights))
    return Probe(Shape("product", rows), inputs, widths[1] * grain)
