"""JAX's part of the names in `backends`. There is one worker, and replicas never drift apart."""

from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from keras_prunetrain.backends.jax.features import SplitModel, forward_kernels, scorer, try_out
from keras_prunetrain.backends.jax.feed import Feed
from keras_prunetrain.backends.jax.kernels import fast_kernels
from keras_prunetrain.backends.jax.stepper import Stepper
from keras_prunetrain.internals.jax_loop import loop_functions

# Keras validates by itself here, and the driver and the tracing of user code are refused.
DataSource = Evaluation = OutputCheck = untuned = untuned_replicas = None
FUNCTIONS = ()
sharing_kernels = nullcontext


class Storage:
    """A compiled function gets the weights as arguments, so none can keep the old ones."""

    def __init__(self, model: Any) -> None:
        pass

    def retire(self, functions: list[Any]) -> None:
        pass


def release_aside(iterator: Any) -> None:
    """Keras hands over plain Python iterators here."""


def workspace(graph: Any, batch_size: int) -> float:
    """XLA fuses what the fast kernels add."""
    return 0.0


def gpus() -> list[Any]:
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def take_peak_memory(strategy: Any) -> float:
    """Nothing: JAX's figure can't be reset, and includes the compiler's trials."""
    return 0.0


def worker_count(strategy: Any) -> int:
    return jax.process_count()


def worker_index(strategy: Any) -> int:
    return 0


def gather(strategy: Any, value: float) -> np.ndarray:
    return np.array([value])


def sum_over_workers(strategy: Any, array: np.ndarray) -> np.ndarray:
    return array


def mean_over_replicas(strategy: Any, variables: list[Any]) -> list[tuple[Any, np.ndarray]]:
    return []
