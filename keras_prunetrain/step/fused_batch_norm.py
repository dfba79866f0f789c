"""TensorFlow's fused batch norm in place of Keras's, in the training step only."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.step.batch_norm_kernels import normalize


@contextmanager
def fused_batch_norm(layers: list[Any], jit_compile: bool = False) -> Iterator[None]:
    """While the block runs, the stock batch-norm layers among `layers` use the fused op.

    Not under XLA. That fuses Keras's own, and its form of the op takes the variance as a difference
    of squares, of which rounding leaves nothing where the mean is large.
    """
    auto_jit = tf.config.optimizer.get_jit() or "auto_jit" in os.environ.get("TF_XLA_FLAGS", "")
    with ExitStack() as stack:
        for layer in {id(x): x for x in layers if not (jit_compile or auto_jit)}.values():
            stock = type(layer) is keras.layers.BatchNormalization
            if stock and not layer.synchronized and not getattr(layer, "renorm", False):
                stack.enter_context(overridden(layer, call=partial(_call, layer)))
        yield


def _call(layer: Any, inputs: Any, training: Any = None, mask: Any = None) -> Any:
    fusable = (
        training is True
        and layer.trainable
        and mask is None
        and inputs.shape.rank == 4
        and layer.axis % 4 in (1, 3)
        and layer.variable_dtype == "float32"
        and layer.compute_dtype in ("float32", "bfloat16", "float16")
    )
    if not fusable:
        return type(layer).call(layer, inputs, training=training, mask=mask)

    width = inputs.shape[layer.axis]
    outputs, mean, variance = normalize(
        tf.cast(inputs, layer.compute_dtype),
        layer.gamma.value if layer.scale else tf.ones(width),
        layer.beta.value if layer.center else tf.zeros(width),
        layer.epsilon,
        channels_last=layer.axis % 4 == 3,
    )
    for moving, value in ((layer.moving_mean, mean), (layer.moving_variance, variance)):
        moving.value.assign_add((value - moving.value) * (1 - layer.momentum), read_value=False)
    return outputs
