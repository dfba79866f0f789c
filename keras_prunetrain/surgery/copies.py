"""Copies of a model that share nothing with it."""

from typing import Any

import keras

from keras_prunetrain.internals.copying import Copier
from keras_prunetrain.internals.resizing import own_storage


def copy_model(model: Any) -> Any:
    """An uncompiled model with the layers and the values of `model`."""
    copier = Copier()
    copy = copier.model(model)
    separate(copier, copy)
    return copy


def separate(copier: Copier, copy: keras.Model) -> None:
    """Gives each variable of `copy` that still has its original's storage its own."""
    present = set(map(id, copy.variables))
    for original, variable in copier.variables:
        if id(variable) in present and variable.value is original.value:
            own_storage(variable, original.numpy())
