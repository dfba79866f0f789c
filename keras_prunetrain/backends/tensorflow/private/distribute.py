"""The parts of `tf.distribute` that have no public form."""

import itertools
from typing import Any

import tensorflow as tf
from tensorflow.python.ops.resource_variable_ops import ResourceVariable

_RANGE = 1 << 20
_starts = itertools.cycle(range(_RANGE, 2**31 - _RANGE, _RANGE))


def separate_keys(strategy: Any) -> None:
    """Moves a local strategy's numbering of its all-reduces to a range of its own, once.

    Every `MirroredStrategy` starts from the same number, and TensorFlow remembers each number's
    shape, so two networks of different widths would clash.
    """
    keys = getattr(strategy.extended, "_collective_keys", None)
    if not isinstance(strategy, tf.distribute.MirroredStrategy) or keys is None:
        return
    if all(n < _RANGE for group in keys._instance_key_table.values() for n in group.values()):
        start = next(_starts)
        for group in keys._instance_key_table.values():
            group.update(dict.fromkeys(group, start))
        # Strategies that are made later then differ from their first all-reduce on.
        tf.distribute.MirroredStrategy._collective_key_base += 1000


def plain_variable(value: Any) -> Any:
    """A variable of any shape that is never mirrored, even in a strategy's scope."""
    return ResourceVariable(value, trainable=False, shape=tf.TensorShape(None))


def replica_spec(spec: Any) -> Any:
    """The spec of one replica's data, from that of a distributed iterator."""
    return tf.nest.map_structure(lambda s: getattr(s, "_value_specs", [s])[0], spec)
