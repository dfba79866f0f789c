"""Faster equivalents of Keras's kernels, for the training step alone."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.devices import gpus
from keras_prunetrain.backends.tensorflow.kernels import (
    conv_gradients,
    fused_batch_norm,
    fused_updates,
    mobile_kernels,
    summed_regularizers,
    winograd,
)
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.optimizers import optimizers_of, updaters


def fast_kernels(layers: list[Any], jit_compile: bool = False, batch_size: int = 0) -> ExitStack:
    """Until the block that it opens ends, those of `layers` that gain use faster kernels.

    Some gain only from a certain `batch_size` on, which is that of one replica.
    """
    kinds: list[Callable[[Any], dict[str, Any]]]
    kinds = [] if gpus() else [conv_gradients.overrides, mobile_kernels.overrides]
    # XLA's fused batch norm takes the variance as a difference of squares, which a large mean
    # wipes out. It fuses Keras's own anyway.
    if not _is_compiled(jit_compile):
        kinds += [fused_batch_norm.overrides]
        kinds += [] if gpus() else [partial(winograd.overrides, batch_size=batch_size)]
    with ExitStack() as stack:
        for layer in layers:
            for overrides in kinds:
                stack.enter_context(overridden(layer, **overrides(layer)))
        return stack.pop_all()


def workspace(graph: ChannelGraph, batch_size: int) -> float:
    """The bytes for each example that those kernels need on top of Keras's."""
    is_stock = gpus() or _is_compiled(graph.model.jit_compile)
    return 0.0 if is_stock else winograd.workspace(graph.calls, batch_size)


def _is_compiled(jit_compile: bool) -> bool:
    is_auto = tf.config.optimizer.get_jit() or "auto_jit" in os.environ.get("TF_XLA_FLAGS", "")
    return bool(jit_compile or is_auto)


def fast_updates(model: Any) -> ExitStack:
    """The same for what is done with the weights alone: their regularizers and their updates."""
    with ExitStack() as stack:
        stack.enter_context(overridden(model, **summed_regularizers.overrides(model)))
        for optimizer in (each for root in optimizers_of(model) for each in updaters(root)):
            stack.enter_context(overridden(optimizer, **fused_updates.overrides(optimizer)))
        return stack.pop_all()
