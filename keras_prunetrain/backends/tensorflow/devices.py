"""What the local GPUs report."""

from contextlib import suppress
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.distribution import gather


def gpus() -> list[str]:
    return [f"GPU:{index}" for index in range(len(tf.config.list_logical_devices("GPU")))]


def take_peak_memory(strategy: Any) -> float:
    """The most bytes in use on any GPU since the last call. All workers must call it.

    It is 0 if the allocator keeps no such figure. So it is on a CPU, where it would count the data.
    """
    peaks = []
    for name in gpus():
        with suppress(ValueError, tf.errors.OpError):
            peak = tf.config.experimental.get_memory_info(name)["peak"]
            tf.config.experimental.reset_memory_stats(name)
            peaks.append(peak)
    return float(gather(strategy, max(peaks, default=0)).max())
