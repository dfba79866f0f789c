"""TensorFlow's fused batch norm in place of Keras's, in the training step only."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.internals.journal import overridden


@contextmanager
def fused_batch_norm(layers: list[Any]) -> Iterator[None]:
    """While the block runs, the stock batch-norm layers among `layers` use the fused op."""
    with ExitStack() as stack:
        for layer in {id(layer): layer for layer in layers}.values():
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
    outputs, mean, variance, *_ = tf.raw_ops.FusedBatchNormV3(
        x=tf.cast(inputs, layer.compute_dtype),
        scale=layer.gamma.value if layer.scale else tf.ones(width),
        offset=layer.beta.value if layer.center else tf.zeros(width),
        mean=tf.zeros(0),
        variance=tf.zeros(0),
        epsilon=layer.epsilon,
        data_format="NHWC" if layer.axis % 4 == 3 else "NCHW",
    )
    # The op returns the unbiased variance, and Keras averages the biased one.
    count = tf.cast(tf.size(inputs, tf.int64) // width, "float32")
    variance *= (count - 1) / count
    for moving, value in ((layer.moving_mean, mean), (layer.moving_variance, variance)):
        moving.value.assign_add((value - moving.value) * (1 - layer.momentum), read_value=False)
    return outputs
