"""The group lasso regularizer."""

import numbers
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private import gradients

# Under the root, so that the gradient is finite at zero.
EPSILON = 1e-8


@keras.saving.register_keras_serializable(package="keras_prunetrain")
class GroupLasso(keras.Regularizer):
    """Penalizes the norm of each input channel and each output channel of a kernel.

    The penalty is `coefficient * sum(sqrt(sum(w ** 2) + 1e-8))`, where the inner sum runs over one
    channel's weights. `PruneTrainCallback` applies it for you.

    Args:
        coefficient: The weight of the penalty, the paper's lambda.
        input_groups: Whether to penalize slices along the second last axis, the input channels.
        output_groups: Whether to penalize slices along the last axis, the output channels.
        groups: The `groups` of a grouped convolution.

    Example:
        keras.layers.Conv2D(32, 3, kernel_regularizer=GroupLasso(1e-4))
    """

    def __init__(
        self,
        coefficient: float = 1e-4,
        input_groups: bool = True,
        output_groups: bool = True,
        groups: int = 1,
    ) -> None:
        is_number = isinstance(coefficient, numbers.Real) and 0 <= coefficient < float("inf")
        if not (is_number or tf.is_tensor(coefficient)):
            raise ValueError(
                f"`coefficient` must be a finite number, 0 or more. Received: {coefficient!r}"
            )
        self.coefficient = coefficient
        self.input_groups = input_groups
        self.output_groups = output_groups
        self.groups = groups

    def __call__(self, x: Any) -> Any:
        if len(x.shape) < 2:
            raise ValueError(
                "GroupLasso needs a kernel with input and output channels; pass it as "
                f"`kernel_regularizer`. Received: a weight of shape {tuple(x.shape)}"
            )
        total = gradients.with_custom_gradient(self._sum_of_norms, tf.convert_to_tensor(x))
        return tf.cast(self.coefficient, total.dtype) * total

    def _sum_of_norms(self, kernel: Any) -> Any:
        # The gradient is written out: one pass over the kernel, and far fewer operations to trace.
        inputs, outputs = kernel.shape[-2:]
        weights = tf.reshape(kernel, (-1, inputs, self.groups, outputs // self.groups))
        squares = tf.reduce_sum(tf.square(weights), 0)
        axes = [2] * self.input_groups + [0] * self.output_groups
        norms = [tf.sqrt(tf.reduce_sum(squares, axis, keepdims=True) + EPSILON) for axis in axes]
        zero = tf.zeros((), kernel.dtype)

        def gradient(upstream: Any) -> Any:
            return tf.reshape(weights * sum((upstream / n for n in norms), zero), kernel.shape)

        return sum(map(tf.reduce_sum, norms), zero), gradient

    def get_config(self) -> dict[str, Any]:
        return {
            "coefficient": float(self.coefficient),
            "input_groups": self.input_groups,
            "output_groups": self.output_groups,
            "groups": self.groups,
        }
