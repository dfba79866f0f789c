"""Reading the user's data through Keras's adapters, beside the reading that `fit` does."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import keras
import numpy as np
from keras.src.trainers import data_adapters
from keras.src.trainers.data_adapters import array_slicing, data_adapter_utils

class_weights = data_adapter_utils.class_weight_to_sample_weights


class Arrays(NamedTuple):
    """The inputs, labels and weights that `fit` was given, and whether it shuffles them."""

    length: int
    data: tuple[Any, Any, Any]
    is_shuffled: bool


def adapter_for(x: Any, steps: int | None = None, **others: Any) -> Any:
    """From the arguments of `evaluate`."""
    return data_adapters.get_data_adapter(x, steps_per_epoch=steps, **others)


def is_dense(data: Any) -> bool:
    """Whether nothing in it is sparse or ragged."""
    return not any(
        hasattr(x, "todense") or hasattr(x, "dense_shape") or hasattr(x, "row_splits")
        for x in keras.tree.flatten(data)
    )


def arrays_in(adapter: Any) -> Arrays | None:
    """`class_weight` has become the weights."""
    if not isinstance(adapter, data_adapters.ArrayDataAdapter):
        return None
    data = keras.utils.unpack_x_y_sample_weight(keras.tree.lists_to_tuples(adapter._inputs))
    return Arrays(adapter._num_samples, data, adapter._shuffle not in (False, None, "batch"))


def row_taker(arrays: Any) -> Callable[[np.ndarray], Any]:
    """From indices to those examples, as NumPy arrays of the types that `fit` would give them."""

    def sliceable(x: Any) -> Any:  # Of a NumPy array, Keras would first convert all.
        return (
            x if x is None or isinstance(x, np.ndarray) else array_slicing.convert_to_sliceable(x)
        )

    def rows(indices: np.ndarray, x: Any) -> np.ndarray | None:
        if not isinstance(x, np.ndarray):
            return None if x is None else np.asarray(x.convert_to_numpy(x[indices]))
        kinds = {"U": object, "f": keras.config.floatx()}
        return x[indices].astype(kinds.get(x.dtype.kind, x.dtype), copy=False)

    ready = keras.tree.map_structure(sliceable, arrays)
    return lambda indices: keras.tree.map_structure(partial(rows, indices), ready)


def batches_by_index(adapter: Any) -> tuple[int, Callable[[int], Any], bool] | None:
    """For a `PyDataset` that ends: its length, its batch at an index, and whether it's shuffled."""
    if not isinstance(adapter, data_adapters.py_dataset_adapter.PyDatasetAdapter):
        return None
    if adapter.num_batches is None:
        return None
    return adapter.num_batches, partial(_batch_at, adapter), bool(adapter.shuffle)


def _batch_at(adapter: Any, index: int) -> Any:
    return adapter._standardize_batch(adapter.py_dataset[index])


def batches_in(adapter: Any, steps: int | None) -> Iterator[Any]:
    """One pass, which starts no worker threads."""
    if isinstance(adapter, data_adapters.py_dataset_adapter.PyDatasetAdapter):
        return (_batch_at(adapter, index) for index in range(steps or adapter.num_batches))
    if isinstance(adapter, data_adapters.TFDatasetAdapter):  # Keras would fill in ragged tensors.
        return islice(adapter.get_tf_dataset(), steps)
    return islice(adapter.get_numpy_iterator(), steps)
