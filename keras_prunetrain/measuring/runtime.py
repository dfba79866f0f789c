"""Where a network is measured. The command has further runtimes, for the files that it exports."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import keras

from keras_prunetrain.backends.inference import median_seconds, prediction
from keras_prunetrain.backends.primitives import traced
from keras_prunetrain.graph.cost import variable_bytes
from keras_prunetrain.internals.trainer import overrides
from keras_prunetrain.measuring.probes import Probe, Shape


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

    def for_inference(self, model: Any) -> Any:
        """What is called in place of `model`, to time it in Keras's backend."""
        return model

    def load(self, model: Any, inputs: Any) -> Loaded:
        """`model` is a copy, and `inputs` has the specs of a batch."""
        if not overrides(model, "call"):
            raise ValueError(
                f"'{model.name}' has no `call`, so it has no latency to measure. Give it one that "
                "runs the network that you will ship, or use `target_flops` or `target_size`."
            )
        _warn_if_one_image_is_slow()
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


@cache
def _warn_if_one_image_is_slow() -> None:
    """The figures are true of this process even so, but few would ship a model that way."""
    probe = Probe(Shape("convolution", 16, 16, 3, 3), 32, 32)
    (run,) = Runtime().load_probes([probe], "float32")
    pair = partial(run.func, keras.ops.ones((2, *probe.input_shape[1:])))  # type: ignore[attr-defined]
    one, two = median_seconds([run, pair], seconds=0)
    if one > 5 * two:
        warnings.warn(
            f"This TensorFlow takes {one / two:.0f} times as long to convolve one image as two, so "
            "latencies are far too high. Set TF_ENABLE_ONEDNN_OPTS=0 before importing it, here and "
            "where the model will run.",
            stacklevel=2,
        )
