"""SGD's and Adam's update of a variable as one operation, where Keras traces 15 to 50."""

from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.internals.optimizers import slots_of, updating_with


def overrides(optimizer: Any) -> dict[str, Any]:
    """The attributes that make a stock optimizer use TensorFlow's fused update."""
    kind, stock = type(optimizer), keras.optimizers
    if "update_step" in vars(optimizer):
        return {}
    if kind is stock.SGD and optimizer.momentum != 0:
        return updating_with(optimizer, _for_momentum, partial(_update, optimizer, _momentum))
    if kind in (stock.Adam, stock.AdamW) and not optimizer.amsgrad:
        return updating_with(optimizer, _for_adam, partial(_update, optimizer, _adam))
    return {}


def _update(optimizer: Any, fused: Any, gradient: Any, variable: Any, shared: Any) -> None:
    rate, scalars = shared
    if not (isinstance(gradient, tf.Tensor) and gradient.dtype == variable.dtype == "float32"):
        type(optimizer).update_step(optimizer, gradient, variable, rate)
        return
    slots = [slot.value.handle for slot in slots_of(optimizer, variable)]
    fused(optimizer, *slots, var=variable.handle, grad=gradient, use_locking=True, **scalars)


def _floats(**values: Any) -> dict[str, Any]:
    return {name: keras.ops.cast(value, "float32") for name, value in values.items()}


def _for_momentum(optimizer: Any, rate: Any) -> dict[str, Any]:
    return _floats(lr=rate, momentum=optimizer.momentum)


def _momentum(optimizer: Any, slot: Any, **arguments: Any) -> None:
    nesterov = bool(optimizer.nesterov)
    tf.raw_ops.ResourceApplyKerasMomentum(accum=slot, use_nesterov=nesterov, **arguments)


def _for_adam(optimizer: Any, rate: Any) -> dict[str, Any]:
    own = _floats(
        lr=rate, beta1=optimizer.beta_1, beta2=optimizer.beta_2, epsilon=optimizer.epsilon
    )
    step = keras.ops.cast(optimizer.iterations + 1, "float32")
    return {**own, "beta1_power": own["beta1"] ** step, "beta2_power": own["beta2"] ** step}


def _adam(optimizer: Any, first: Any, second: Any, **arguments: Any) -> None:
    tf.raw_ops.ResourceApplyAdam(m=first, v=second, **arguments)
