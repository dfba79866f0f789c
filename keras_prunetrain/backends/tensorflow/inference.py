"""Running a model forward, outside the training step."""

from collections.abc import Callable
from functools import cache
from typing import Any

import keras
import tensorflow as tf


def stateless(model: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """For a few calls of `function`, which reads the variables of `model` and changes none."""

    def run(*args: Any) -> Any:
        with keras.StatelessScope():
            return function(*args)

    return run


def traced(model: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """For many calls, with batches of any size. Each costs what a SavedModel's call does."""

    @cache
    def trace(*specs: Any) -> Any:
        wrapped = tf.function(lambda *xs: function(*xs), specs, autograph=False)
        wrapped.get_concrete_function()  # In a call, it would count towards a retracing warning.
        return wrapped

    return lambda *xs: trace(*(tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in xs))(*xs)


def try_out(model: Any, inputs: Any) -> None:
    """Raises if the model doesn't run on `inputs`."""
    model(inputs, training=False)
