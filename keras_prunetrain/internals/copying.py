"""Copies of layers that need neither `get_config` nor registration."""

import copy
import types
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.internals.nodes import stored_graph

_STORES = ("trainable_variables", "non_trainable_variables", "layers", "metrics", "seed_generators")


def twin(operation: Any) -> Any:
    """An object with the same state and variables as `operation`, but in no graph."""
    other = object.__new__(type(operation))
    for name, value in vars(operation).items():
        # Keras wraps `build` on each instance; the wrapper would keep the original alive.
        wrapped = value.__dict__.get("__wrapped__") if type(value) is types.FunctionType else None
        if getattr(wrapped, "__self__", None) is not operation:
            vars(other)[name] = value
    vars(other).update(_inbound_nodes=[], _outbound_nodes=[])
    return other


def inherit(variable: Any, source: Any) -> None:
    """Gives `variable` the identity of `source`, which optimizers match patterns against."""
    variable._path = source._path
    variable.trainable = source.trainable
    variable.regularizer = source.regularizer
    variable.constraint = source.constraint


def copy_variable(source: Any) -> Any:
    """An independent variable with the value and settings of `source`."""
    variable = keras.Variable(
        source.numpy(),
        dtype=source.dtype,
        autocast=source._autocast,
        aggregation=source.aggregation,
        synchronization=source.synchronization,
        name=source.name,
    )
    inherit(variable, source)
    return variable


def map_nested(function: Callable[[Any], Any], value: Any) -> Any:
    """Maps over lists, tuples and dicts; returns `value` itself when nothing in it changed."""
    if isinstance(value, dict):
        items = {key: map_nested(function, item) for key, item in value.items()}
        return value if all(items[key] is item for key, item in value.items()) else items
    if isinstance(value, list | tuple):
        before = list(value)
        after = [map_nested(function, item) for item in before]
        if all(a is b for a, b in zip(before, after, strict=True)):
            return value
        return after if isinstance(value, list) else tuple(after)
    return function(value)


class Copier:
    """Copies layers with their variables; what was shared stays shared among the copies.

    Args:
        copy_model: Makes the copy of a model with a graph, which can't be copied by attribute.
    """

    def __init__(self, copy_model: Callable[[Any], Any]) -> None:
        self._copy_model = copy_model
        self.copies: dict[int, Any] = {}

    def __call__(self, value: Any) -> Any:
        return map_nested(self._leaf, value)

    def _leaf(self, value: Any) -> Any:
        if id(value) in self.copies:
            return self.copies[id(value)]
        if isinstance(value, keras.Variable):
            result = copy_variable(value)
        elif isinstance(value, keras.random.SeedGenerator):
            result = copy.copy(value)
            result.state = self._leaf(value.state)
        elif stored_graph(value) is not None:
            result = self._copy_model(value)
        elif isinstance(value, keras.Layer):
            result = self._layer(value)
        elif isinstance(value, keras.Operation):
            result = twin(value)
        elif isinstance(value, types.MethodType) and id(value.__self__) in self.copies:
            return types.MethodType(value.__func__, self.copies[id(value.__self__)])
        else:
            return value
        self.copies[id(value)] = result
        return result

    def _layer(self, layer: Any) -> Any:
        other = self.copies[id(layer)] = twin(layer)
        state = vars(other)
        for name in list(state):
            if name.startswith("_self_") or name == "_tracker" or name[1:] in _STORES:
                del state[name]
        attributes = dict(state)
        fresh: dict[str, Any] = {"_tracked": [], "_losses": [], "_loss_ids": set()}
        state.update(fresh)
        other._initialize_tracker()
        for store in _STORES:
            for item in getattr(layer, f"_{store}"):
                other._tracker.add_to_store(store, self._leaf(item))
        for name, value in attributes.items():
            if name in fresh:
                continue
            copied = self(value)
            # An export finds lookup tables only among attributes that were really set.
            if copied is not value or isinstance(value, tf.lookup.StaticHashTable):
                del state[name]
                setattr(other, name, copied)
        return other
