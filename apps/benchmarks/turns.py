"""Timing two calls of `fit` against each other, step by step."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import keras
import numpy as np


class _CallTimer(keras.callbacks.Callback):
    """Times each call of the train function, and then lets the other `fit` have its turn."""

    def __init__(self, turn: threading.Semaphore, other: threading.Semaphore) -> None:
        super().__init__()
        self.seconds: list[float] = []
        self._turn, self._other = turn, other

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        if not self._turn.acquire(timeout=300):
            raise RuntimeError("The other `fit` has failed.")
        self._started = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.seconds.append(time.perf_counter() - self._started)
        self._other.release()


def step_ratios(stock: Callable[[Any], Any], ours: Callable[[Any], Any]) -> np.ndarray:
    """Ours over stock, for each call of the train function. Each fits with the callback it gets."""
    turns = threading.Semaphore(1), threading.Semaphore(0)
    timers = _CallTimer(*turns), _CallTimer(*turns[::-1])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda fit, timer: fit(timer), (stock, ours), timers))
    return np.divide(timers[1].seconds, timers[0].seconds)
