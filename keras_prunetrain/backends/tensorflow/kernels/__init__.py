"""Faster equivalents of Keras's kernels, for the training step alone."""

import os
from contextlib import ExitStack
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.devices import gpus
from keras_prunetrain.backends.tensorflow.kernels import (
    conv_gradients,
    fused_batch_norm,
    mobile_kernels,
)
from keras_prunetrain.internals.journal import overridden


def fast_kernels(layers: list[Any], jit_compile: bool = False) -> ExitStack:
    """Until the block that it opens ends, those of `layers` that gain use faster kernels."""
    kinds = [] if gpus() else [conv_gradients.overrides, mobile_kernels.overrides]
    # XLA's fused batch norm takes the variance as a difference of squares, which a large mean
    # wipes out. It fuses Keras's own anyway.
    auto_jit = tf.config.optimizer.get_jit() or "auto_jit" in os.environ.get("TF_XLA_FLAGS", "")
    kinds += [] if jit_compile or auto_jit else [fused_batch_norm.overrides]
    with ExitStack() as stack:
        for layer in layers:
            for overrides in kinds:
                stack.enter_context(overridden(layer, **overrides(layer)))
        return stack.pop_all()
