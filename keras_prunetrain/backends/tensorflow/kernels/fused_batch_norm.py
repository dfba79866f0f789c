"""TensorFlow's fused batch norm in place of Keras's, in the training step only."""

from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.kernels.batch_norm_kernels import normalize


def overrides(layer: Any) -> dict[str, Any]:
    """The attributes that make a stock batch norm use the fused op."""
    is_plain = type(layer) is keras.layers.BatchNormalization and not layer.synchronized
    return {"call": partial(_call, layer)} if is_plain and not getattr(layer, "renorm", 0) else {}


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
