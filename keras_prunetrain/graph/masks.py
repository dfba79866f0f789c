"""Keras's padding masks, which travel with tensors and aren't among a call's inputs.

An add has a mask only if all its operands do. Without a branch that loses the mask, later layers
would get one that they never had, and so give other outputs.
"""

from collections.abc import Sequence
from typing import Any

import keras

from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.flatten import FlatGraph
from keras_prunetrain.internals.nodes import is_stock


def masked_tensors(flat: FlatGraph) -> set[Tensor]:
    """Those that may carry a mask."""
    masked = {x for scope in flat.scopes if _makes_mask(scope.model) for x in scope.outputs}
    for call in flat.calls:
        may_pass = _passes_mask(call.operation) or any(scope.is_traced for scope in call.scopes)
        if _makes_mask(call.operation) or (may_pass and not masked.isdisjoint(call.inputs)):
            masked.update(call.outputs)
    return masked


def loses_mask(add: Call, branch: Sequence[Call], masked: set[Tensor]) -> bool:
    """Whether a mask may enter `branch`, and not come out of its `add`."""
    if all(masked.isdisjoint(call.inputs) for call in branch):
        return False
    for call in (*branch, add):
        traced = (scope.model for scope in call.scopes[len(add.scopes) :] if scope.is_traced)
        if not _passes_mask(next(traced, call.operation)):
            return True
        # It takes the mask off its inputs, which the add may get too. Dropout hands on its own.
        if isinstance(call.operation, keras.layers.MultiHeadAttention):
            sources = [x.producer for x in call.inputs if x in masked]
            if not all(source in branch and source.weights for source in sources):  # type: ignore[union-attr]
                return True
    return False


def _passes_mask(operation: Any) -> bool:
    return bool(getattr(operation, "supports_masking", False))


def _makes_mask(operation: Any) -> bool:
    if isinstance(operation, keras.layers.Masking) or getattr(operation, "mask_zero", False):
        return True
    kinds = type(operation).__mro__
    return any("compute_mask" in vars(kind) and not is_stock(kind) for kind in kinds)
