"""Making a stock layer anew with other widths."""

from typing import Any

import keras
import numpy as np

_OBJECTS = ("activation", "_initializer", "_regularizer", "_constraint")


def remake(operation: Any, changes: dict[str, Any]) -> Any:
    """An unbuilt operation like `operation`, with `changes` to its config."""
    config = operation.get_config()
    if isinstance(operation, keras.Layer):
        # The live objects go in, so that the user's own need not be registered for serialization.
        for key in config:
            if key.endswith(_OBJECTS) and hasattr(operation, key):
                config[key] = _any_shape(getattr(operation, key))
        config["dtype"] = operation.dtype_policy.name
    if isinstance(operation, keras.layers.Rescaling):
        config.update(scale=operation.scale, offset=operation.offset)
    if type(operation).__module__.startswith("keras."):
        return type(operation)(**{**config, **changes})
    return type(operation).from_config({**config, **changes})


def _any_shape(value: Any) -> Any:
    """An initializer that holds a whole array fits only the old shape."""
    if isinstance(value, keras.initializers.Constant) and np.ndim(value.value):
        return keras.initializers.Zeros()
    return value


def offset_layer(name: str, offset: list[Any] | None, dtype: Any) -> Any:
    """What takes the place, and the name, of an add that has lost its residual branch."""
    if offset is None:
        return keras.layers.Identity(name=name, dtype=dtype)
    return keras.layers.Rescaling(1.0, offset, name=name, dtype=dtype)
