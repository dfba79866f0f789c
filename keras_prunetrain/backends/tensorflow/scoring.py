"""Scoring channels and branches within the training step."""

from typing import Any

import tensorflow as tf

from keras_prunetrain.policy.switches import Switches


def gradient_products(switches: Switches, gradients: dict[int, Any]) -> Any:
    """Gradient times weight, summed by slot: the loss's first-order change if it were silenced."""
    parts = [tf.zeros(0)]
    for binding in switches.bindings:
        if (gradient := gradients.get(id(binding.variable))) is None:
            parts.append(tf.zeros(binding.index.size))
        else:
            gradient = tf.convert_to_tensor(gradient)
            total = tf.reduce_sum(gradient * binding.variable.value, binding.other_axes)
            parts.append(tf.cast(tf.reshape(total, [-1]), "float32"))
    return tf.math.unsorted_segment_sum(tf.concat(parts, 0), switches.slots, switches.length)


def add_squares(totals: Any, products: Any) -> Any:
    """A step whose gradients overflowed adds nothing."""
    squares = tf.square(tf.cast(products, "float64"))
    return tf.where(tf.math.is_finite(tf.reduce_sum(squares)), totals + squares, totals)
