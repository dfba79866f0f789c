"""Rewriting a folded model so that LiteRT's converter loses less in rounding it to int8."""

from itertools import takewhile
from typing import Any

import keras
import numpy as np

from keras_prunetrain.exporting.folding import CONVOLUTIONS, affine, first_output_axis, with_weights
from keras_prunetrain.exporting.rewire import convolutions_with_norms, rewire
from keras_prunetrain.internals import nodes

# The converter divides each output channel's largest weight into this many steps.
LEVELS = 127
_AFFINE = (keras.layers.Normalization, keras.layers.Rescaling)


def ready_for_int8(model: Any) -> Any:
    """A model with nearly the same outputs, whose kernels the converter has no need to round."""
    replacements = _merged_preprocessing(model)
    for convolution, _ in convolutions_with_norms(model, CONVOLUTIONS):
        kernel = _rounded(convolution.kernel.numpy(), first_output_axis(convolution))
        replacements[id(convolution)] = with_weights(
            convolution, kernel, affine(convolution, None)[1]
        )
    return rewire(model, replacements)


def _merged_preprocessing(model: Any) -> dict[int, Any]:
    """One shift and then one scale, in place of the layers that normalize the pixels.

    The scale then joins the next kernel. In any other form, pixels are rounded more than once.
    """
    chain: list[Any] = []
    calls = nodes.ordered_nodes(nodes.stored_graph(model))
    for node in takewhile(lambda node: not hasattr(node.operation, "kernel"), calls):
        readers = [n for n in calls if any(x is node.input_tensors[0] for x in n.input_tensors)]
        follows = not chain or (chain[-1].outputs[0] is node.input_tensors[0] and len(readers) == 1)
        is_shared = sum(other.operation is node.operation for other in calls) > 1
        if type(node.operation) in _AFFINE and follows and not is_shared:
            chain.append(node)
    if not chain or len(shape := chain[0].outputs[0].shape) != 4 or shape[3] is None:
        return {}
    values = np.multiply.outer([0, 255], np.ones((1, 1, shape[3]))).astype("float32")
    for node in chain:
        values = np.asarray(node.operation(values))
    black, white = values
    if black.size != shape[3] or not (scale := (white - black).ravel() / 255).all():
        return {}
    name = chain[0].operation.name
    shift = keras.layers.Rescaling(1.0, (black.ravel() / scale).tolist(), name=f"{name}_shift")
    scaling = keras.layers.Rescaling(scale.tolist(), name=name)
    skipped: dict[int, Any] = {id(node.operation): lambda x: x for node in chain}
    return {**skipped, id(chain[0].operation): lambda x: scaling(shift(x))}


def _rounded(kernel: np.ndarray, output_axis: int) -> np.ndarray:
    """Rounds so that the errors in each window cancel; in a 1x1 kernel, those over the inputs.

    Neighbouring pixels are alike, so errors of one sign would add up. A filter that looks for
    edges would then answer to plain brightness too.
    """
    largest = np.abs(kernel).max(tuple(range(output_axis)), keepdims=True)
    step = np.where(largest > 0, largest, 1) / LEVELS
    window = kernel.shape[0] * kernel.shape[1]
    exact = (kernel / step).reshape(window if window > 1 else kernel.shape[2], -1)
    levels = np.round(exact)
    surplus = np.round((levels - exact).sum(0))
    # Those that were closest to going the other way do so. The largest has no error, and stays.
    ranks = np.argsort(np.argsort((exact - levels) * np.sign(surplus), 0), 0)
    levels -= np.sign(surplus) * (ranks < np.abs(surplus))
    return levels.reshape(kernel.shape) * step
