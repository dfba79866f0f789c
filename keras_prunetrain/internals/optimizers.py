"""Rebuilding an optimizer round new variables, whatever its kind."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
from keras.src.utils.tracking import Tracker

from keras_prunetrain.internals.copying import copy_variable, map_nested

# For each old variable, by `id`: its successor, and the function that cuts an array to fit it.
Successors = Mapping[int, tuple[Any, Callable[[np.ndarray], np.ndarray]]]

# Adafactor keeps means over one axis of each kernel.
_FACTORED_AXIS = {"_r": -1, "_c": -2}


def family(optimizer: Any) -> list[Any]:
    """`optimizer` and those that it wraps."""
    inner = [optimizer.inner_optimizer] if hasattr(optimizer, "inner_optimizer") else []
    inner += getattr(optimizer, "optimizers", [])
    return [optimizer, *(member for child in inner for member in family(child))]


def updaters(optimizer: Any) -> list[Any]:
    """The members of the family that update variables, rather than wrap others."""
    return [member for member in family(optimizer) if len(family(member)) == 1]


def copy_optimizer(optimizer: Any) -> Any:
    """A copy with its own counters. It shares its slots until it is `retarget`ed."""
    members = family(optimizer)
    copies = {id(member): object.__new__(type(member)) for member in members}
    for member in members:
        copies.update({id(v): copy_variable(v) for v in _scalars(vars(member)).values()})
    for member in members:
        state = vars(copies[id(member)])
        for name, value in vars(member).items():
            if not name.startswith("_self_"):
                state[name] = map_nested(lambda item: copies.get(id(item), item), value)
        _track(copies[id(member)], list(state["_variables"]))
        if "_optimizer_map" in state:
            state["_optimizer_map"] = _copy_map(state["_optimizer_map"], copies)
    return copies[id(optimizer)]


def _copy_map(chooser: Any, copies: dict[int, Any]) -> Any:
    if hasattr(chooser, "values"):
        return copy.deepcopy(chooser, dict(copies))
    return lambda variable: copies.get(id(chooser(variable)), chooser(variable))


@contextmanager
def restored_on_error(optimizers: list[Any]) -> Iterator[None]:
    """Undoes `retarget` if the block raises."""
    saved = [(member, dict(vars(member))) for root in optimizers for member in family(root)]
    try:
        yield
    except BaseException:
        for member, state in saved:
            vars(member).clear()
            vars(member).update(state)
        raise


def targets(optimizer: Any) -> list[Any]:
    """The variables that `optimizer` was built for."""
    return list(optimizer._trainable_variables)


def retarget(optimizer: Any, variables: list[Any], successors: Successors) -> None:
    """Builds `optimizer` anew, in place, for `variables`, and carries its state across.

    Variables that succeed nothing start with fresh slots.
    """
    saved = [(member, dict(vars(member))) for member in family(optimizer)]
    for member, before in saved:
        scalars = {id(v) for v in _scalars(before).values()}
        _track(member, [v for v in before["_variables"] if id(v) in scalars])
        state = vars(member)
        state.update(built=False, _trainable_variables=[], _trainable_variables_indices={})
        if excluded := before.get("_exclude_from_weight_decay"):
            state["_exclude_from_weight_decay"] = set(excluded) | {
                member._var_key(successors[id(v)][0])
                for v in before["_trainable_variables"]
                if id(v) in successors and member._var_key(v) in excluded
            }
    optimizer.build(variables)
    for member, before in saved:
        for name, old in _scalars(before).items():
            if (new := vars(member)[name]) is not old:
                new.assign(old.numpy())
                member._tracker.untrack(old)
        if member.built:
            _fill_slots(member, before, successors)


def _fill_slots(optimizer: Any, before: dict[str, Any], successors: Successors) -> None:
    variables = targets(optimizer)
    averages = vars(optimizer).get("_model_variables_moving_average", [])
    for average, variable in zip(averages, variables, strict=False):
        if average is not None:
            average.assign(variable.numpy())
    position = {id(variable): i for i, variable in enumerate(variables)}
    old_variables = before["_trainable_variables"]
    for name, slots in before.items():
        is_slots = isinstance(slots, list | tuple) and len(slots) == len(old_variables)
        if not is_slots or name in ("_variables", "_trainable_variables"):
            continue
        for slot, variable in zip(slots, old_variables, strict=True):
            if not isinstance(slot, keras.Variable) or id(variable) not in successors:
                continue
            successor, cut = successors[id(variable)]
            value = slot.numpy()
            if slot.shape == variable.shape:
                value = cut(value)
            elif value.ndim and name in _FACTORED_AXIS:
                axis = _FACTORED_AXIS[name]
                value = cut(np.broadcast_to(np.expand_dims(value, axis), variable.shape)).mean(axis)
            vars(optimizer)[name][position[id(successor)]].assign(value)


def _scalars(state: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in state.items() if isinstance(value, keras.Variable)}


def _track(optimizer: Any, variables: list[Any]) -> None:
    tracker = Tracker({"variables": (lambda x: isinstance(x, keras.Variable), variables)})
    tracker.stored_ids["variables"] = {id(variable) for variable in variables}
    vars(optimizer).update(_variables=variables, _tracker=tracker)


def scaled_learning_rate(optimizer: Any, scale: Any) -> dict[str, Any]:
    """Attributes that make `optimizer` use `scale` times its learning rate."""
    current = optimizer._get_current_learning_rate

    def scaled() -> Any:
        rate = keras.ops.convert_to_tensor(current())
        return rate * keras.ops.cast(scale, rate.dtype)

    return {"_get_current_learning_rate": scaled}


def advance_schedule(optimizer: Any, steps: int) -> None:
    """Moves step-based learning-rate schedules on by `steps`, without an update."""
    for member in updaters(optimizer):
        if isinstance(member._learning_rate, keras.optimizers.schedules.LearningRateSchedule):
            member._iterations.assign(member._iterations.numpy() + steps)


def accumulation_cycle(optimizer: Any) -> int:
    """The number of steps after which all gradient accumulation starts afresh."""
    return math.lcm(*(member.gradient_accumulation_steps or 1 for member in updaters(optimizer)))


def accumulators(optimizer: Any) -> list[Any]:
    """The variables in which each replica gathers its own gradients."""
    return [v for m in family(optimizer) for v in vars(m).get("_accumulated_gradients", [])]


def state_variables(optimizer: Any) -> list[Any]:
    """Every variable of `optimizer`, also those that it leaves out of `variables`."""
    scalars = [v for member in family(optimizer) for v in _scalars(vars(member)).values()]
    return list({id(v): v for v in [*optimizer.variables, *scalars]}.values())
