"""Hollow layers: what is left of a residual branch whose add is in the user's code.

That code goes on calling them. The last gives zeros that broadcast and depend on no input, so a
traced function drops the whole branch.
"""

import types
from typing import Any

import keras

from keras_prunetrain.internals.journal import Journal

# On a hollow layer: the channel axis if it ends its branch, else `None`.
_AXIS = "_prunetrain_hollow"


def is_hollow(layer: Any) -> bool:
    return _AXIS in vars(layer)


def hollow(layer: Any, axis: int | None, journal: Journal) -> None:
    """Takes the weights from `layer` and the layers in it, and makes it give zeros."""
    for part in layer._flatten_layers():
        journal.fill(part._trainable_variables, [])
        journal.fill(part._non_trainable_variables, [])
        nothing = types.MethodType(_nothing, part)
        journal.set(part, save_own_variables=nothing, load_own_variables=nothing)
    journal.set(layer, call=types.MethodType(_zeros, layer), **{_AXIS: axis})


def _nothing(layer: Any, store: Any) -> None:
    pass


def _zeros(layer: Any, *args: Any, **kwargs: Any) -> Any:
    first = next(x for x in keras.tree.flatten((args, kwargs)) if keras.ops.is_tensor(x))
    args, kwargs = keras.tree.map_structure(
        lambda x: keras.KerasTensor(x.shape, x.dtype) if keras.ops.is_tensor(x) else x,
        (args, kwargs),
    )
    shape, axis = layer.compute_output_spec(*args, **kwargs).shape, vars(layer)[_AXIS]
    # Keras's merge layers refuse unequal batch sizes, and spread a mask over their operand.
    if axis is not None and getattr(first, "_keras_mask", None) is None:
        sizes = [n or 1 if i in (0, axis) else 1 for i, n in enumerate(shape)]
    else:
        sizes = [keras.ops.shape(first)[i] if n is None else n for i, n in enumerate(shape)]
    return keras.ops.zeros(sizes, layer.compute_dtype)
