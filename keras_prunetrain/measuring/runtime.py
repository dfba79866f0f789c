"""Where a network is measured. The command has further runtimes, for the files that it exports."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import keras

from keras_prunetrain.backends.inference import prediction
from keras_prunetrain.backends.primitives import traced
from keras_prunetrain.graph.cost import variable_bytes
from keras_prunetrain.measuring.probes import Probe


class Loaded(NamedTuple):
    """A network that is ready to `run` on one example."""

    run: Callable[[], Any]
    size: float


class Runtime:
    """Keras's own backend, on its default device.

    Attributes:
        name: For messages.
        file: The name of the file whose size counts. Without one, that of the weights does.
    """

    name = {"tensorflow": "TensorFlow", "jax": "JAX"}[keras.backend.backend()]
    file: str | None = None

    def load(self, model: Any, inputs: Any) -> Loaded:
        """`model` is a copy, and `inputs` has the specs of a batch."""
        return Loaded(prediction(model, inputs)(1), variable_bytes(model.weights))

    def load_probes(self, probes: Sequence[Probe], dtype: str) -> list[Callable[[], Any]]:
        """`dtype` is what the network computes in."""
        runs: list[Callable[[], Any]] = []
        for probe in probes:
            holder = keras.Layer(name="probe")
            kernel = holder.add_weight(probe.kernel_shape, "ones", dtype, name="kernel")
            x = keras.ops.ones(probe.input_shape, dtype)
            runs.append(partial(traced(holder, partial(probe.apply, kernel)), x))
        return runs
