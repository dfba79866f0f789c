"""Channel gating, the paper's alternative to channel union, for comparison."""

from functools import partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.exporting.folding import affine
from keras_prunetrain.exporting.rewire import build_with, convolutions_with_norms, rewire
from keras_prunetrain.surgery.layers import remake, without_lora


def gate_channels(model: Any, threshold: float) -> Any:
    """A model for inference in which each convolution computes only its own live channels.

    Channel union keeps a channel that any tied layer uses. Here a layer gathers the inputs that it
    reads, and scatters its outputs back among the constants of its dead filters. In a model that
    is pruned already, that leaves a gather at the head of a branch and a scatter at its end.
    """
    replacements: dict[int, Any] = {}
    for convolution, norm in convolutions_with_norms(model):
        live = np.abs(convolution.kernel.numpy()).max((0, 1)) >= threshold
        reads, writes = live.any(1), live.any(0)
        if live.any() and not (reads.all() and writes.all()):
            replacements[id(convolution)] = partial(_gated, convolution, norm, reads, writes)
            if norm is not None:
                replacements[id(norm)] = lambda x: x
    return rewire(model, replacements)


def _gated(convolution: Any, norm: Any, reads: np.ndarray, writes: np.ndarray, x: Any) -> Any:
    if not reads.all():
        x = keras.ops.take(x, np.flatnonzero(reads), axis=-1)
    kernel = convolution.kernel.numpy()
    bias = [convolution.bias.numpy()] if convolution.use_bias else []
    weights = [kernel[:, :, reads][..., writes], *(b[writes] for b in bias)]
    changes = {"filters": int(writes.sum()), **without_lora(convolution)}
    x = build_with(remake(convolution, changes), x, weights)
    if norm is not None:
        x = build_with(remake(norm, {}), x, [w[writes] for w in norm.get_weights()])
    if writes.all():
        return x
    # Every dead filter takes the zero channel that is added at the end.
    padded = keras.ops.pad(x, [(0, 0), (0, 0), (0, 0), (0, 1)])
    x = keras.ops.take(padded, np.where(writes, writes.cumsum() - 1, writes.sum()), axis=-1)
    return x + (affine(convolution, norm)[1] * ~writes).astype(x.dtype)
