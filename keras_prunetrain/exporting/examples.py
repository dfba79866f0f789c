"""From the `data` of `export_model` to examples to calibrate and to check on."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.exporting.checked import CALIBRATION_EXAMPLES, Examples
from keras_prunetrain.graph.example import leaves
from keras_prunetrain.internals.nodes import graph_of

BATCH_SIZE = 64
_FORMS = "`data` must be inputs, a tuple of inputs and labels, or a batched dataset of either"


def examples_of(model: Any, data: Any) -> Examples:
    source = _batched(data)
    inputs: Any = getattr(graph_of(model), "inputs", ())

    def prepared(x: Any) -> Any:
        x = np.asarray(x)
        if len(inputs) == 1 and x.ndim != inputs[0].ndim:
            shape = inputs[0].shape
            raise ValueError(f"{_FORMS}. The model takes {shape}. Received: batches of {x.shape}")
        own = "float32" if x.dtype == "float64" else x.dtype
        return x.astype(inputs[0].dtype if len(inputs) == 1 else own)

    def batches() -> Iterator[Any]:
        indexed = isinstance(source, keras.utils.PyDataset)
        for batch in map(source.__getitem__, range(len(source))) if indexed else source:
            x, y = (*batch, None)[:2] if isinstance(batch, tuple) else (batch, None)
            yield keras.tree.map_structure(prepared, x), y

    if not (count := sum(len(leaves(x)[0]) for x, _ in batches())):
        raise ValueError(f"{_FORMS}. Received: no examples")
    # Spread evenly, as the data may be sorted by class.
    singles = (one for x, _ in batches() for one in _slices(x, 1))
    spread = itertools.islice(singles, 0, None, math.ceil(count / CALIBRATION_EXAMPLES))
    return Examples([keras.tree.map_structure(np.copy, one) for one in spread], batches)


def _batched(data: Any) -> Any:
    """Batches that can be read again and again."""
    if isinstance(data, tf.data.Dataset) and data.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise ValueError("`data` never ends. Remove `.repeat()`, or add `.take(steps)`.")
    if isinstance(data, tf.data.Dataset | keras.utils.PyDataset):
        return data
    arrays = [] if isinstance(data, Iterator) else leaves(data)
    if not arrays or not all(getattr(x, "shape", ()) for x in arrays):
        raise ValueError(f"{_FORMS}. Received: {type(data).__name__}")
    if len(lengths := {len(x) for x in arrays}) > 1:
        raise ValueError(f"{_FORMS}, all of one length. Received: lengths {sorted(lengths)}")
    return list(_slices(data, BATCH_SIZE))


def _slices(data: Any, size: int) -> Iterable[Any]:
    def part(start: int, x: Any) -> Any:
        return None if x is None else x[start : start + size]

    starts = range(0, len(leaves(data)[0]), size)
    return (keras.tree.map_structure(partial(part, start), data) for start in starts)
