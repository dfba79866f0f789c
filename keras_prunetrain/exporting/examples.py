"""From the `data` of `export_model` to examples to calibrate and to check on."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.exporting.signature import Signature, model_inputs
from keras_prunetrain.graph.example import example_for, leaves
from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.tasks import preprocessed

BATCH_SIZE = 64
CALIBRATION_EXAMPLES = 300
_FORMS = "`data` must be inputs, a tuple of inputs and labels, or a batched dataset of either"


@dataclass(frozen=True)
class Examples:
    """Their inputs are arrays, in the structure of the model's.

    Attributes:
        samples: Batches of one, to calibrate on.
        batches: Gives inputs, labels and sample weights to check on. The last two may be `None`.
        count: The number of examples in those.
    """

    signature: Signature
    samples: Sequence[Any]
    batches: Callable[[], Iterable[Any]]
    count: int


def made_up_data(model: Any) -> tuple[Any]:
    """Noise for floats. Tokens and masks are all 1, as zeros would be nothing but padding."""

    def values(spec: Any) -> Any:
        if spec is None or "float" in spec.dtype:
            return None if spec is None else np.random.default_rng(0).random(spec.shape, "float32")
        return (
            np.full(spec.shape, "a b", object)
            if spec.dtype == "string"
            else np.ones(spec.shape, spec.dtype)
        )

    return (keras.tree.map_structure(values, example_for(model).inputs),)


def examples_of(model: Any, data: Any) -> Examples:
    source = _batched(data)

    def batches() -> Iterator[Any]:
        indexed = isinstance(source, keras.utils.PyDataset)
        for batch in map(source.__getitem__, range(len(source))) if indexed else source:
            if not isinstance(batch, tuple) or _is_all_inputs(model, batch):
                batch = (batch,)
            if _needs_tokens(model, batch[0]):
                batch = (
                    tokens if isinstance(tokens := preprocessed(model, batch), tuple) else (tokens,)
                )
            x, y, weights = keras.utils.unpack_x_y_sample_weight(batch)
            yield _arranged(model, x), y, weights

    count, shapes = 0, {}
    for x, *_ in batches():
        count += len(leaves(x)[0])
        empty = keras.tree.map_structure(lambda x: x if x is None else x[:0].copy(), x)
        shapes[tuple(each.shape for each in leaves(empty))] = empty
    if not count:
        raise ValueError(f"{_FORMS}. Received: no examples")
    # Spread evenly, as the data may be sorted by class.
    singles = (one for x, *_ in batches() for one in slices(x, 1))
    spread = itertools.islice(singles, 0, None, math.ceil(count / CALIBRATION_EXAMPLES))
    samples = [keras.tree.map_structure(lambda x: x if x is None else x.copy(), x) for x in spread]
    return Examples(Signature.of(model, list(shapes.values())), samples, batches, count)


def _is_all_inputs(model: Any, batch: tuple[Any, ...]) -> bool:
    if graph_of(model) is None or keras.tree.is_nested(batch[0]):
        return False
    return isinstance(inputs := model_inputs(model), list | tuple) and len(batch) == len(inputs) > 1


def _is_text(x: Any) -> bool:
    return np.asarray(x).dtype.kind in "OSU"


def _needs_tokens(model: Any, inputs: Any) -> bool:
    """A keras-hub task may be given sentences, as its `fit` is."""
    return getattr(model, "preprocessor", None) is not None and all(map(_is_text, leaves(inputs)))


def _arranged(model: Any, inputs: Any) -> Any:
    """In the model's own structure and types. A dict goes by its names, whatever its order."""
    if graph_of(model) is None:
        return keras.tree.map_structure(_converted, inputs)
    wanted = model_inputs(model)
    specs, given = keras.tree.flatten_with_path(wanted), keras.tree.flatten(inputs)
    if isinstance(inputs, dict):
        keys = [path[0] if isinstance(wanted, dict) else x.name for path, x in specs]
        if len(set(keys)) == len(keys) and inputs.keys() >= set(keys):
            given = [inputs[key] for key in keys]
        elif not isinstance(wanted, dict) and len(keys) > 1:
            raise ValueError(f"The model's inputs are {keys}. Received: `data` with {list(inputs)}")
    if len(given) != len(specs):
        raise ValueError(f"{_FORMS}. The model has {len(specs)} inputs. Received: {len(given)}")
    values = [_converted(x, spec) for x, (_, spec) in zip(given, specs, strict=True)]
    return keras.tree.pack_sequence_as(wanted, values)


def _converted(x: Any, spec: Any = None) -> Any:
    if x is None:
        return None
    x = np.asarray(x)
    if spec is not None:
        x = x[..., None] if x.ndim + 1 == spec.ndim and spec.shape[-1] == 1 else x
        if not tf.TensorShape(spec.shape[1:]).is_compatible_with(x.shape[1:]):
            raise ValueError(
                f"{_FORMS}. The model takes {spec.shape}. Received: batches of {x.shape}"
            )
    if _is_text(x):
        return x.astype(object)
    return x.astype(
        spec.dtype if spec is not None else "float32" if x.dtype == "float64" else x.dtype
    )


def _batched(data: Any) -> Any:
    """Batches that can be read again and again."""
    if isinstance(data, tf.data.Dataset) and data.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise ValueError("`data` never ends. Remove `.repeat()`, or add `.take(steps)`.")
    if isinstance(data, tf.data.Dataset | keras.utils.PyDataset):
        return data
    data = tuple(map(_as_array, data)) if isinstance(data, tuple) else _as_array(data)
    arrays = [] if isinstance(data, Iterator) else leaves(data)
    if not arrays or not all(getattr(x, "shape", ()) for x in arrays):
        raise ValueError(f"{_FORMS}. Received: {type(data).__name__}")
    if len(lengths := {len(x) for x in arrays}) > 1:
        raise ValueError(f"{_FORMS}, all of one length. Received: lengths {sorted(lengths)}")
    return list(slices(data, BATCH_SIZE))


def _as_array(part: Any) -> Any:
    """For a plain list of sentences or of labels."""
    is_plain = isinstance(part, list) and part and isinstance(part[0], str | int | float)
    return np.array(part) if is_plain else part


def slices(data: Any, size: int) -> Iterable[Any]:
    def part(start: int, x: Any) -> Any:
        return None if x is None else x[start : start + size]

    starts = range(0, len(leaves(data)[0]), size)
    return (keras.tree.map_structure(partial(part, start), data) for start in starts)
