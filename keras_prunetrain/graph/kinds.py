"""Which layers are followed by a rule, which are opened up, and which are left alone."""

from typing import Any

import keras
from keras import layers

from keras_prunetrain.internals.hollowing import is_hollow
from keras_prunetrain.internals.nodes import is_stock, operation_key

# Filled in by `graph.rules`. A key is a class, or the name of a function or of an `Op`.
RULES: dict[type | str, Any] = {}

# Stock layers that have no rule, and whose code is worth tracing.
_TRACED = (
    *(layers.ActivityRegularization, layers.AdditiveAttention, layers.Attention, layers.Dot),
    *(layers.Lambda, layers.RepeatVector, layers.TimeDistributed),
)
# What a subclass may override, and still do the stock layer's arithmetic in the stock `call`.
_HARMLESS = {"build", "call", "compute_mask", "compute_output_shape", "from_config", "get_config"}


def stock_base(kind: type) -> type | None:
    """The stock class that `kind` is, or is a subclass of with the same helper methods."""
    if is_stock(kind):
        return kind
    base = next((parent for parent in kind.__mro__ if is_stock(parent)), None)
    own = {
        name
        for parent in kind.__mro__[: kind.__mro__.index(base or object)]
        for name in vars(parent)
    }
    changed = {name for name in own - _HARMLESS if name[:2] != "__" and hasattr(base, name)}
    return None if changed - {"_api_export_path", "_api_export_symbol_id"} else base


def rule_key(operation: Any) -> type | str | None:
    """The entry of `RULES` for what `operation` does in its nearest stock `call`."""
    if (key := operation_key(operation)) in RULES:
        return key
    base = stock_base(type(operation))
    return base if base in RULES else None


def has_rule(operation: Any) -> bool:
    """Whether a rule covers the whole of a call of `operation`."""
    key = rule_key(operation)
    if not isinstance(key, type) or is_hollow(operation):
        return key is not None
    return type(operation).call is key.call and "call" not in vars(operation)  # type: ignore[attr-defined]


def is_opened(operation: Any) -> bool:
    """Whether we look inside `operation`: into its nodes, or at a trace of its code."""
    if has_rule(operation):
        return False
    if not isinstance(operation, keras.Layer) or isinstance(operation, (keras.Model, *_TRACED)):
        return True
    return not is_stock(type(operation)) or rule_key(operation) is not None
