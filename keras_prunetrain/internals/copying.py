"""Copies of layers that need neither `get_config` nor registration."""

import copy
import types
from collections.abc import Callable
from typing import Any

import keras

from keras_prunetrain.internals.classes import COMPILED, FUNCTIONS, OWN_NOTES, TRACKING, take_class
from keras_prunetrain.internals.native import TABLES
from keras_prunetrain.internals.nodes import (
    assemble,
    graph_of,
    ordered_nodes,
    producer,
    run_again,
    stored_graph,
)
from keras_prunetrain.internals.optimizers import family, scalar_variables, track_only

_STORES = ("trainable_variables", "non_trainable_variables", "layers", "metrics", "seed_generators")
_BOOKKEEPING = {*TRACKING, "_tracker", *(f"_{store}" for store in _STORES)}


def twin(operation: Any) -> Any:
    """An object with the same state and variables as `operation`, but in no graph."""
    other = object.__new__(type(operation))
    for name, value in vars(operation).items():
        # Keras wraps `build` on each instance; the wrapper would keep the original alive.
        wrapped = value.__dict__.get("__wrapped__") if type(value) is types.FunctionType else None
        if getattr(wrapped, "__self__", None) is not operation and name not in OWN_NOTES:
            vars(other)[name] = value
    if isinstance(operation, keras.Operation):
        vars(other).update(_inbound_nodes=[], _outbound_nodes=[])
    return other


def copy_variable(source: Any) -> Any:
    """An independent variable with the value of an optimizer's `source`."""
    variable = keras.Variable(
        source.numpy(),
        dtype=source.dtype,
        autocast=source._autocast,
        aggregation=source.aggregation,
        synchronization=source.synchronization,
        name=source.name,
    )
    variable._path = source._path
    variable.trainable = source.trainable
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
    """Copies models and layers; what was shared stays shared among the copies.

    A variable's copy has the original's storage, until it is given its own.

    Attributes:
        copies: Each copy, by the `id` of its original.
        variables: Each variable that was copied, with its copy.
    """

    def __init__(self) -> None:
        self.copies: dict[int, Any] = {}
        self.variables: list[tuple[Any, Any]] = []

    def __call__(self, value: Any) -> Any:
        return map_nested(self._leaf, value)

    def _leaf(self, value: Any) -> Any:
        if id(value) in self.copies:
            return self.copies[id(value)]
        if isinstance(value, keras.Variable):
            result = twin(value)
            for name in TRACKING.intersection(vars(result)):
                del vars(result)[name]
            self.variables.append((value, result))
        elif isinstance(value, keras.random.SeedGenerator):
            result = copy.copy(value)
            result.state = self._leaf(value.state)
        elif stored_graph(value) is not None:
            result = self.graph(value)
            take_class(result, value, self)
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

    def model(self, model: Any) -> Any:
        """An uncompiled copy: a stock model if `model` runs just its graph, else of its class."""
        return self(model) if graph_of(model) is None else self.graph(model)

    def graph(self, model: Any) -> Any:
        """A stock, uncompiled model that calls copies of everything in the graph of `model`."""
        graph: Any = stored_graph(model)
        inputs = [keras.layers.InputLayer(**producer(x).get_config()).output for x in graph.inputs]
        outputs = run_again(graph, inputs, lambda op, /, *xs, **named: self(op)(*xs, **named))
        operations = [self(node.operation) for node in ordered_nodes(graph)]
        result = self.copies[id(model)] = assemble(model, inputs, outputs, operations)
        return result

    def _layer(self, layer: Any) -> Any:
        other = self.copies[id(layer)] = twin(layer)
        state = vars(other)
        for name in _BOOKKEEPING.intersection(state):
            del state[name]
        if isinstance(layer, keras.Model):
            _uncompile(state)
        attributes = dict(state)
        fresh: dict[str, Any] = {"_tracked": [], "_losses": [], "_loss_ids": set()}
        state.update(fresh)
        other._initialize_tracker()
        for store in _STORES:
            for item in getattr(layer, f"_{store}"):
                if not any(item is x for x in _compiled_parts(layer)):
                    other._tracker.add_to_store(store, self._leaf(item))
        for name, value in attributes.items():
            if name in fresh:
                continue
            copied = self(value)
            # An export finds lookup tables only among attributes that were really set.
            if copied is not value or isinstance(value, TABLES):
                del state[name]
                setattr(other, name, copied)
        # Setting an attribute makes a weight of it again, though a hollow layer has given it up.
        for store in ("_trainable_variables", "_non_trainable_variables"):
            state[store][:] = map(self._leaf, getattr(layer, store))
        return other


def _compiled_parts(layer: Any) -> list[Any]:
    return [vars(layer).get(name) for name in COMPILED]


def _uncompile(state: dict[str, Any]) -> None:
    for name in ("optimizer", "history", "_compile_config", "_eval_epoch_iterator"):
        state.pop(name, None)
    functions = [name for name in FUNCTIONS if name in state]
    state.update(dict.fromkeys([*COMPILED, *functions, "loss"]), compiled=False)


def copy_optimizer(optimizer: Any) -> Any:
    """A copy with its own counters. It shares its slots until it is `retarget`ed."""
    members = family(optimizer)
    copies = {id(member): object.__new__(type(member)) for member in members}
    for member in members:
        copies.update({id(v): copy_variable(v) for v in scalar_variables(vars(member)).values()})
    for member in members:
        state = vars(copies[id(member)])
        for name, value in vars(member).items():
            if name not in TRACKING:
                state[name] = map_nested(lambda item: copies.get(id(item), item), value)
        track_only(copies[id(member)], list(state["_variables"]))
        if "_optimizer_map" in state:
            state["_optimizer_map"] = _copy_map(state["_optimizer_map"], copies)
    return copies[id(optimizer)]


def _copy_map(chooser: Any, copies: dict[int, Any]) -> Any:
    if hasattr(chooser, "values"):
        return copy.deepcopy(chooser, dict(copies))
    return lambda variable: copies.get(id(chooser(variable)), chooser(variable))
