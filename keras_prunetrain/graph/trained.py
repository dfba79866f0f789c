"""Telling weights that were trained, or set on purpose, from those that an initializer drew."""

from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
from scipy.stats import ks_2samp

from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.internals.nodes import is_stock

# A kernel is compared with a new draw on this many values, and differs if chance explains no more.
COMPARED_VALUES = 4096
CHANCE = 1e-4


def is_trained(variables: Iterable[Any]) -> bool:
    """Whether most biases, scales and statistics have left the constants that they start at."""
    vectors = {id(variable): variable for variable in variables if len(variable.shape) == 1}
    values = [vector.numpy() for vector in vectors.values()]
    return sum(v.size * (-1 if _is_initial(v) else 1) for v in values) > 0


def has_been_trained(graph: ChannelGraph) -> bool:
    """The statistics of a `Normalization` don't count: they come from the data."""
    kind = keras.layers.Normalization
    return is_trained(b.variable for b in graph.bindings if not isinstance(b.call.operation, kind))


def _is_initial(vector: np.ndarray) -> bool:
    """Whether it is one value repeated, or only zeros and ones, as an LSTM's bias is at first."""
    return bool(np.isin(vector, (0, 1)).all() or (vector.size > 1 and np.ptp(vector) == 0))


def is_new(layer: Any) -> bool | None:
    """Whether a layer has the weights that it was built with. `None` is "probably".

    An initializer repeats its draw, which proves the case. One that came from a file has lost its
    seed, so only the spread of the values can be compared.
    """
    vectors = [v.numpy() for v in layer.weights if len(v.shape) < 2]
    if not all(map(_is_initial, vectors)):
        return False
    if len(vectors) == len(layer.weights):
        return True
    kernel = next(v for v in layer.weights if len(v.shape) > 1).numpy().astype("float32")
    initializer = getattr(layer, "kernel_initializer", None)
    if np.ptp(kernel) == 0:
        return True
    if not (isinstance(initializer, keras.Initializer) and is_stock(type(initializer))):
        return None if vectors else False
    if isinstance(initializer, keras.initializers.Constant):
        return False
    drawn = keras.ops.convert_to_numpy(initializer(kernel.shape, "float32"))
    if np.array_equal(kernel, drawn):
        return True
    step = 1 + kernel.size // COMPARED_VALUES
    return None if ks_2samp(kernel.ravel()[::step], drawn.ravel()[::step])[1] > CHANCE else False
