"""Preparing a trained model for inference."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.exporting.rewire import (
    build_with,
    convolutions_with_norms,
    rewire,
)
from keras_prunetrain.graph.relus import repeated_relus
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.surgery.copies import copy_model
from keras_prunetrain.surgery.layers import remake, without_lora
from keras_prunetrain.surgery.precision import set_policy

CONVOLUTIONS = (keras.layers.Conv2D, keras.layers.DepthwiseConv2D)


def portable_copy(model: Any) -> Any:
    """An uncompiled float32 copy, outside any strategy: 16 bits are slow on most processors."""
    copy = copy_model(model)
    for layer in all_layers(copy):
        if layer.dtype_policy.name.startswith("mixed_"):
            set_policy(layer, "float32")
    # Once more, as the symbolic tensors still have the old types.
    return copy_model(copy)


def first_output_axis(convolution: Any) -> int:
    return 2 if isinstance(convolution, keras.layers.DepthwiseConv2D) else 3


def with_weights(convolution: Any, kernel: np.ndarray, bias: np.ndarray) -> Callable[[Any], Any]:
    """Calls a convolution like this one, with other weights."""
    zeros = {key: "zeros" for key in convolution.get_config() if key.endswith("_initializer")}
    layer = remake(convolution, {"use_bias": True, **zeros, **without_lora(convolution)})
    return partial(build_with, layer, weights=[kernel, bias])


def affine(convolution: Any, norm: Any | None) -> tuple[np.ndarray, np.ndarray]:
    """The scale and offset that a convolution's bias and its batch norm apply in inference."""
    channels = math.prod(convolution.kernel.shape[first_output_axis(convolution) :])
    offset = convolution.bias.numpy() if convolution.use_bias else np.zeros(channels)
    if norm is None:
        return np.ones(channels), offset
    gamma, beta = norm.gamma.numpy() if norm.scale else 1, norm.beta.numpy() if norm.center else 0
    scale = gamma / np.sqrt(norm.moving_variance.numpy() + norm.epsilon)
    return scale, (offset - norm.moving_mean.numpy()) * scale + beta


def fold_batch_norm(model: Any) -> Any:
    """A model for inference, with each batch norm merged into the convolution before it."""
    replacements: dict[int, Any] = {id(layer): lambda x: x for layer in repeated_relus(model)}
    for convolution, norm in convolutions_with_norms(model, CONVOLUTIONS):
        if norm is not None:
            scale, offset = affine(convolution, norm)
            kernel = convolution.kernel.numpy()
            kernel = kernel * scale.reshape(kernel.shape[first_output_axis(convolution) :])
            replacements[id(convolution)] = with_weights(convolution, kernel, offset)
            replacements[id(norm)] = lambda x: x
    return rewire(model, replacements)
