"""The group lasso regularizer."""

import numbers
from typing import Any

import keras
from keras import ops

from keras_prunetrain.backends.primitives import with_custom_gradient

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
        if not (is_number or ops.is_tensor(coefficient)):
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
        total = with_custom_gradient(self._sum_of_norms, ops.convert_to_tensor(x))
        return ops.cast(self.coefficient, total.dtype) * total

    def norms(self, kernel: Any, library: Any = ops) -> tuple[Any, list[Any]]:
        """The kernel by position, input, group and output; and the norms of each kind of slice."""
        inputs, outputs = kernel.shape[-2:]
        weights = library.reshape(kernel, (-1, inputs, self.groups, outputs // self.groups))
        squares = library.sum(weights * weights, 0)
        axes = [2] * self.input_groups + [0] * self.output_groups
        sums = [library.sum(squares, axis, keepdims=True) for axis in axes]
        return weights, [library.sqrt(each + EPSILON) for each in sums]

    def _sum_of_norms(self, kernel: Any) -> Any:
        # The gradient is written out: one pass over the kernel, and far fewer operations to trace.
        weights, norms = self.norms(kernel)
        zero = ops.zeros((), kernel.dtype)

        def gradient(upstream: Any) -> Any:
            return ops.reshape(weights * sum((upstream / n for n in norms), zero), kernel.shape)

        return sum(map(ops.sum, norms), zero), gradient

    def get_config(self) -> dict[str, Any]:
        return {
            "coefficient": float(self.coefficient),
            "input_groups": self.input_groups,
            "output_groups": self.output_groups,
            "groups": self.groups,
        }
