"""The penalty and the L2 regularizers of a whole model as a few sums.

One by one, they would be half of the step's operations, and so of the time to trace it.
"""

import numbers
from collections import defaultdict
from functools import cache, partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.group_lasso import EPSILON, GroupLasso
from keras_prunetrain.backends.penalty import Penalized
from keras_prunetrain.backends.tensorflow.private.gradients import with_custom_gradient
from keras_prunetrain.internals import trainer


def overrides(model: Any) -> dict[str, Any]:
    """The attributes that make a model sum them so, unless the user's code may read each."""
    is_read = any(trainer.overrides(model, name) for name in ("train_step", "compute_loss"))
    return {} if is_read else trainer.regularized_by(partial(_losses, model))


def _losses(model: Any) -> list[Any]:
    others, lassos, kernels, halves = [], [], [], defaultdict(list)
    for variable in model.trainable_weights:
        if (own := variable.regularizer) is None:
            continue
        if variable.dtype != "float32":
            others.append(own(variable))
            continue
        value = tf.convert_to_tensor(variable.value)
        if isinstance(own, Penalized) and (lasso := own.only_lasso) is not None:
            lassos.append(lasso)
            kernels.append(value)
            own = own.own
        if type(own) is keras.regularizers.L2 and isinstance(own.l2, numbers.Real):
            halves[own.l2].append(tf.raw_ops.L2Loss(t=value))
        elif own is not None:
            others.append(own(variable))
    if lassos:
        total = with_custom_gradient(lambda *xs: _sum_of_norms(lassos, xs), *kernels)
        others.append(lassos[0].coefficient * total)
    return [*others, *(2 * strength * tf.add_n(terms) for strength, terms in halves.items())]


def _sum_of_norms(lassos: list[GroupLasso], kernels: tuple[Any, ...]) -> Any:
    constant = cache(tf.constant)
    sums = []
    for lasso, kernel in zip(lassos, kernels, strict=True):
        squares = tf.raw_ops.Square(x=kernel)
        if positions := tuple(range(kernel.shape.rank - 2)):
            squares = tf.raw_ops.Sum(input=squares, axis=constant(positions))
        axes = [1] * lasso.input_groups + [0] * lasso.output_groups
        sums += [tf.raw_ops.Sum(input=squares, axis=constant(axis)) for axis in axes]
    norms = tf.sqrt(tf.concat(sums, 0) + EPSILON)

    def gradients(upstream: Any) -> list[Any]:
        shares = iter(tf.split(upstream / norms, [each.shape[0] for each in sums]))
        results = []
        for lasso, kernel in zip(lassos, kernels, strict=True):
            parts = [tf.expand_dims(next(shares), constant(1))] if lasso.input_groups else []
            parts += [next(shares)] if lasso.output_groups else []
            results.append(tf.raw_ops.Mul(x=kernel, y=sum(parts[1:], parts[0])))
        return results

    return tf.reduce_sum(norms), gradients
