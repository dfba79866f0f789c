"""The few operations that the code which both backends share takes from the present one."""

from typing import TYPE_CHECKING

import keras

if TYPE_CHECKING or keras.backend.backend() == "tensorflow":
    from keras_prunetrain.backends.tensorflow.inference import (
        gradients_at,
        repeated,
        stateless,
        traced,
    )
    from keras_prunetrain.backends.tensorflow.private.gradients import with_custom_gradient
    from keras_prunetrain.backends.tensorflow.private.reductions import STOCK, reductions_of
else:
    from keras_prunetrain.backends.jax.primitives import (
        STOCK,
        gradients_at,
        reductions_of,
        stateless,
        with_custom_gradient,
    )

    repeated = traced = stateless

__all__ = [
    "STOCK",
    "gradients_at",
    "reductions_of",
    "repeated",
    "stateless",
    "traced",
    "with_custom_gradient",
]
