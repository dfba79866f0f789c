"""Preparing a trained model for inference."""

from functools import partial
from typing import Any

import numpy as np

from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.sparsity.plan import Plan, Prunable
from keras_prunetrain.surgery.layers import remake
from keras_prunetrain.surgery.rebuild import Rebuild
from keras_prunetrain.surgery.rewire import (
    build_with,
    convolutions_with_norms,
    repeated_relus,
    rewire,
)


def portable_copy(model: Any) -> Any:
    """An uncompiled float32 copy, outside any strategy: 16 bits are slow on most processors."""
    copy = Rebuild(Prunable(model), Plan(), share=False).model
    for layer in all_layers(copy):
        if layer.dtype_policy.name.startswith("mixed_"):
            layer.dtype_policy = "float32"
    # Once more, as the symbolic tensors still have the old types.
    return Rebuild(Prunable(copy), Plan(), share=False).model


def affine(convolution: Any, norm: Any | None) -> tuple[np.ndarray, np.ndarray]:
    """The scale and offset that a convolution's bias and its batch norm apply in inference."""
    offset = convolution.bias.numpy() if convolution.use_bias else np.zeros(convolution.filters)
    if norm is None:
        return np.ones(convolution.filters), offset
    gamma, beta = norm.gamma.numpy() if norm.scale else 1, norm.beta.numpy() if norm.center else 0
    scale = gamma / np.sqrt(norm.moving_variance.numpy() + norm.epsilon)
    return scale, (offset - norm.moving_mean.numpy()) * scale + beta


def fold_batch_norm(model: Any) -> Any:
    """A model for inference, with each batch norm merged into the convolution before it."""
    replacements: dict[int, Any] = {id(layer): lambda x: x for layer in repeated_relus(model)}
    for convolution, norm in convolutions_with_norms(model):
        if norm is not None:
            scale, offset = affine(convolution, norm)
            layer = remake(convolution, {"use_bias": True, "kernel_initializer": "zeros"})
            weights = [convolution.kernel.numpy() * scale, offset]
            replacements[id(convolution)] = partial(build_with, layer, weights=weights)
            replacements[id(norm)] = lambda x: x
    return rewire(model, replacements)
