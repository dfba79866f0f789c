"""What the local GPUs report."""

from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.distribution import gather


def gpus() -> list[str]:
    return [f"GPU:{index}" for index in range(len(tf.config.list_logical_devices("GPU")))]


def take_peak_memory(strategy: Any) -> float:
    """The most bytes in use on any GPU since the last call. All workers must call it.

    Without a GPU it is 0, as a CPU's figure would include the data.
    """
    peaks = [tf.config.experimental.get_memory_info(name)["peak"] for name in gpus()]
    for name in gpus():
        tf.config.experimental.reset_memory_stats(name)
    return float(gather(strategy, max(peaks, default=0)).max())
