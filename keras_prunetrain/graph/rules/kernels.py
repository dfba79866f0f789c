"""Rules for layers with a kernel: dense layers and convolutions."""

import math

import keras
import numpy as np

from keras_prunetrain.graph.rules.pointwise import is_elementwise
from keras_prunetrain.graph.site import Site, Unfollowable

# Before 3.16, Keras adds a channels-first bias along the last axis if that has the same length.
# Pruning a layer to that width would change its outputs.
MISPLACES_BIAS = tuple(map(int, keras.version().split(".")[:2])) < (3, 16)


def dense(site: Site) -> None:
    _mix(site, site.input(-1), site.layer.kernel, "units")


def convolution(site: Site) -> None:
    layer = site.layer
    inputs = site.input(site.channel_axis)
    if layer.groups == 1 or layer.groups != len(inputs):
        _mix(site, inputs, layer.kernel, "filters", groups=layer.groups)
        return
    # One group for each channel: a depthwise convolution by another name.
    outputs = np.repeat(inputs, layer.filters // layer.groups)
    site.weight(layer.kernel, -1, outputs)
    site.setting("groups", inputs)
    site.setting("filters", outputs)
    site.products(math.prod(layer.kernel_size), outputs)
    _finish(site, outputs, [layer.kernel])


def transposed_convolution(site: Site) -> None:
    layer = site.layer
    inputs, outputs = site.input(site.channel_axis), site.fresh(layer.filters)
    site.weight(layer.kernel, -1, inputs, "reads")
    site.weight(layer.kernel, -2, outputs, "writes")
    site.setting("filters", outputs)
    site.products(math.prod(layer.kernel_size), inputs, outputs, at_inputs=True)
    _finish(site, outputs, [layer.kernel])


def depthwise_convolution(site: Site) -> None:
    layer = site.layer
    inputs = site.input(site.channel_axis)
    outputs = np.repeat(inputs, layer.depth_multiplier)
    site.weight(layer.kernel, -2, inputs)
    site.products(math.prod(layer.kernel_size), outputs)
    _finish(site, outputs, [layer.kernel])


def separable_convolution(site: Site) -> None:
    layer = site.layer
    inputs = site.input(site.channel_axis)
    middle = np.repeat(inputs, layer.depth_multiplier)
    site.weight(layer.depthwise_kernel, -2, inputs)
    site.products(math.prod(layer.kernel_size), middle)
    _mix(site, middle, layer.pointwise_kernel, "filters", others=[layer.depthwise_kernel])


def _mix(
    site: Site,
    inputs: np.ndarray,
    kernel: keras.Variable,
    width: str,
    groups: int = 1,
    others: list[keras.Variable] | None = None,
) -> None:
    outputs = site.fresh(getattr(site.layer, width))
    site.weight(kernel, -2, inputs, "reads", groups)
    site.weight(kernel, -1, outputs, "writes", groups)
    site.setting(width, outputs)
    site.products(math.prod(kernel.shape[:-2]) / groups, inputs, outputs)
    _finish(site, outputs, [kernel, *(others or [])])


def _finish(site: Site, outputs: np.ndarray, kernels: list[keras.Variable]) -> None:
    layer = site.layer
    known = {id(variable) for variable in [*kernels, layer.bias]}
    if any(id(variable) not in known for variable in layer.weights):
        raise Unfollowable("has extra weights (LoRA, quantization or a learned activation)")
    if site.channel_axis == 1 and layer.use_bias and MISPLACES_BIAS:
        site.pin(outputs, "is channels-first with a bias, which needs Keras 3.16 to be pruned")
    site.weight(layer.bias, 0, outputs)
    site.output(site.channel_axis, outputs)
    if not is_elementwise(layer.activation):
        site.pin(outputs, "has an activation that may mix channels")
