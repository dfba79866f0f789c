"""The `data` of `prune` and `preview`, in any form that `fit` takes."""

from itertools import islice
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.example import leaves
from keras_prunetrain.graph.tracing.tracers import build_for_data
from keras_prunetrain.internals import adapters
from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.tasks import preprocessed
from keras_prunetrain.judging.pool import Pool, thinned
from keras_prunetrain.judging.sources import across_batches

# A stream of unknown length may have this many batches. Of any data, up to that many examples and
# bytes are kept, at random.
STREAM_BATCHES = 1024
KEPT_EXAMPLES, KEPT_BYTES = 8192, 2**29
# A keras-hub task preprocesses this many examples.
PREPROCESSED = 2560


def pool_of(model: Any, data: Any) -> Pool:
    """Also builds `model` for it. Raises `Doubt` for data that can't be taken by index."""
    pool = data if isinstance(data, Pool) else _read(model, data)
    if _needs_preprocessing(model, pool):
        chosen = np.random.default_rng(0).permutation(pool.count)[:PREPROCESSED]
        batches = (preprocessed(model, batch) for batch in pool.batches(chosen, 32))
        pool = Pool.of_batches(batches, 1.0)
    build_for_data(model, first_batch(pool))
    return pool


def _needs_preprocessing(model: Any, pool: Pool) -> bool:
    """A keras-hub task gets what its `fit` takes. Text may also come as tokens."""
    if getattr(model, "preprocessor", None) is None or not hasattr(model, "preprocess_samples"):
        return False
    is_text = any(x.dtype.kind in "OSU" for x in leaves(pool.take(np.arange(1))[0]))
    return is_text or all("float" in x.dtype for x in model.inputs)


def first_batch(pool: Pool) -> Any:
    """As `train_step` would get it."""
    return keras.utils.pack_x_y_sample_weight(*next(pool.batches(np.arange(min(pool.count, 2)), 2)))


def _read(model: Any, data: Any) -> Pool:
    graph = graph_of(model)
    is_inputs = isinstance(data, tuple) and graph and len(leaves(data[0])) < len(graph.inputs)
    is_batch = isinstance(data, tuple) and not is_inputs
    x, y, weights = keras.utils.unpack_x_y_sample_weight(data) if is_batch else (data, None, None)
    if isinstance(x, list) and x and isinstance(x[0], str):
        x, y = np.array(x, object), y if y is None else np.asarray(y)
    adapter = adapters.adapter_for(x, y=y, sample_weight=weights)
    if (arrays := adapters.arrays_in(adapter)) is not None:
        return Pool.of_arrays(arrays)
    if indexed := adapters.batches_by_index(adapter):
        return across_batches(*indexed[:2], KEPT_EXAMPLES // 8)
    # All of it is read, as its start may be unlike the rest.
    most = adapter.num_batches or STREAM_BATCHES
    batches = adapters.batches_in(adapter, most + 1)
    kept, _ = thinned(islice(batches, most), KEPT_EXAMPLES, KEPT_BYTES)
    if next(batches, None) is not None:
        raise ValueError(
            f"`data` has no known length, and goes on past {most:,} batches. Pass a sample from "
            "all over it, such as `dataset.take(100)` if it is shuffled."
        )
    return Pool.of_batches(kept, 1.0)
