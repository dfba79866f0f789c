"""Where a network is measured. The command has further runtimes, for the files that it exports."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import keras

from keras_prunetrain.backends import median_seconds, prediction
from keras_prunetrain.graph.cost import variable_bytes
from keras_prunetrain.internals.trainer import overrides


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

    def settle(self, copy: Callable[[], Any]) -> bool:
        """Finds the form in which a trained model would ship. Returns whether that is news."""
        return False


@cache
def _warn_if_one_image_is_slow() -> None:
    """The figures are true of this process even so, but few would ship a model that way."""
    layer = keras.layers.Conv2D(32, 3, kernel_initializer="ones", dtype="float32", name="probe")
    layer.build(shape := (1, 16, 16, 32))
    run = prediction(layer, keras.KerasTensor(shape))
    one, two = median_seconds([run(1), run(2)], seconds=0)
    if one > 5 * two:
        warnings.warn(
            f"This TensorFlow takes {one / two:.0f} times as long to convolve one image as two, so "
            "latencies are far too high. Set TF_ENABLE_ONEDNN_OPTS=0 before importing it, here and "
            "where the model will run.",
            stacklevel=2,
        )
