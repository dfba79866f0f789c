"""Runs Python inside a `tf.data` pipeline without hanging the process at exit.

A prefetching thread that enters Python during shutdown is stopped for good, and an unfinished
iterator then waits for it forever. So, at exit, we first let the pipelines fill their buffers and
fall idle.
"""

import atexit
import threading
import time
from collections.abc import Callable

import numpy as np
import tensorflow as tf

_QUIET_SECONDS = 0.5
_PATIENCE_SECONDS = 60.0
_busy_threads: set[int] = set()
_last_finished = float("-inf")


def read_in_python(function: Callable[..., np.ndarray], *arguments: tf.Tensor) -> tf.Tensor:
    """`tf.numpy_function` for a function that returns uint8 images."""

    def tracked(*arrays: np.ndarray) -> np.ndarray:
        global _last_finished
        _busy_threads.add(threading.get_ident())
        try:
            return function(*arrays)
        finally:
            _last_finished = time.monotonic()
            _busy_threads.discard(threading.get_ident())

    return tf.numpy_function(tracked, arguments, tf.uint8)


@atexit.register
def _wait_until_idle() -> None:
    if not _busy_threads and _last_finished == float("-inf"):
        return
    start = time.monotonic()
    while time.monotonic() < start + _PATIENCE_SECONDS:
        time.sleep(_QUIET_SECONDS)
        if not _busy_threads and time.monotonic() > _last_finished + _QUIET_SECONDS:
            return
