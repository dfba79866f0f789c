"""Rebuilding an optimizer round new variables, whatever its kind."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import keras
import numpy as np
from keras.src.utils.tracking import Tracker

from keras_prunetrain.internals.classes import USED
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.strategy import strategy_of


class Move(NamedTuple):
    """What becomes of a variable.

    Attributes:
        successor: The variable afterwards; the same object, unless the model was copied.
        key: What optimizers knew the variable by, before.
        shape: Its shape before.
        convert: From an array of that shape and one of the new, the array that carries over.
    """

    successor: Any
    key: str | int
    shape: tuple[int, ...]
    convert: Callable[[np.ndarray, np.ndarray], np.ndarray]

    @classmethod
    def of(cls, variable: Any, convert: Any = None, successor: Any = None) -> "Move":
        """Make it before the variable changes."""
        return cls(
            variable if successor is None else successor,
            getattr(variable.value, "_unique_id", id(variable)),
            tuple(variable.shape),
            convert or (lambda old, new: old),
        )


# Adafactor keeps means over one axis of each kernel.
_FACTORED_AXIS = {"_r": -1, "_c": -2}


@dataclass(frozen=True)
class _Used:
    """Not a bare list, which Keras would save."""

    optimizers: tuple[Any, ...]


def note_optimizers(model: Any, used: Iterable[Any]) -> None:
    """Says which optimizers the model's own `train_step` uses."""
    vars(model)[USED] = _Used(tuple({id(optimizer): optimizer for optimizer in used}.values()))


def optimizers_of(model: Any) -> list[Any]:
    """Those that were noted, or else the one that it was compiled with, if any."""
    used = vars(model).get(USED, _Used(())).optimizers or [getattr(model, "optimizer", None)]
    return [optimizer for optimizer in used if optimizer is not None]


def family(optimizer: Any) -> list[Any]:
    """`optimizer` and those that it wraps."""
    inner = [optimizer.inner_optimizer] if hasattr(optimizer, "inner_optimizer") else []
    inner += getattr(optimizer, "optimizers", [])
    return [optimizer, *(member for child in inner for member in family(child))]


def updaters(optimizer: Any) -> list[Any]:
    """The members of the family that update variables, rather than wrap others."""
    return [member for member in family(optimizer) if len(family(member)) == 1]


@contextmanager
def restored_on_error(optimizer: Any) -> Iterator[None]:
    """Undoes `retarget` if the block raises."""
    saved = [(member, dict(vars(member))) for member in family(optimizer)]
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


def retarget(optimizer: Any, variables: list[Any], moves: Mapping[int, Move]) -> None:
    """Builds `optimizer` anew, in place, for `variables`, and carries its state across.

    `moves` is keyed by the `id` of the variables that changed. A variable that the optimizer
    didn't have starts with fresh slots.
    """
    saved = [(member, dict(vars(member))) for member in family(optimizer)]
    for member, before in saved:
        if excluded := before.get("_exclude_from_weight_decay"):
            keys = {member._var_key(m.successor) for m in moves.values() if m.key in excluded}
            vars(member)["_exclude_from_weight_decay"] = {*excluded, *keys}
    if not optimizer.built:
        return
    with ExitStack() as stack:
        stack.enter_context(strategy_of(optimizer).scope())
        for member, before in saved:
            if "_optimizer_map" in before:
                stack.enter_context(overridden(member, _optimizer_map=_as_chosen(member, moves)))
        for member, before in saved:
            scalars = {id(v) for v in scalar_variables(before).values()}
            track_only(member, [v for v in before["_variables"] if id(v) in scalars])
            vars(member).update(built=False, _trainable_variables=[])
            vars(member).update(_trainable_variables_indices={})
        optimizer.build(variables)
    for member, before in saved:
        for name, old in scalar_variables(before).items():
            if (new := vars(member)[name]) is not old:
                new.assign(old.numpy())
                member._tracker.untrack(old)
        if member.built:
            _fill_slots(member, before, moves)


def cover(optimizer: Any, variables: list[Any]) -> None:
    """Builds `optimizer`, or adds those of `variables` that it lacks, as after unfreezing."""
    if not optimizer.built:
        optimizer.build(variables)
    wanted = {id(v): v for v in [*variables, *targets(optimizer)]}
    if len(wanted) > len(targets(optimizer)):
        retarget(optimizer, list(wanted.values()), {})


def _as_chosen(optimizer: Any, moves: Mapping[int, Move]) -> Callable[[Any], Any]:
    """A `MultiOptimizer`'s selector may make a new optimizer each time that it is asked."""
    chosen = {
        id(moves[id(v)].successor if id(v) in moves else v): member
        for member in optimizer.optimizers
        for v in targets(member)
    }
    selector = optimizer._optimizer_map
    return lambda variable: chosen[id(variable)] if id(variable) in chosen else selector(variable)


def _fill_slots(optimizer: Any, before: dict[str, Any], moves: Mapping[int, Move]) -> None:
    reset_averages(optimizer)
    position = {id(variable): i for i, variable in enumerate(targets(optimizer))}
    old_moves = [moves.get(id(v)) or Move.of(v) for v in before["_trainable_variables"]]
    for name, slots in before.items():
        is_slots = isinstance(slots, list | tuple) and len(slots) == len(old_moves)
        if not is_slots or name in ("_variables", "_trainable_variables"):
            continue
        for slot, move in zip(slots, old_moves, strict=True):
            if not isinstance(slot, keras.Variable) or id(move.successor) not in position:
                continue
            fresh, value = vars(optimizer)[name][position[id(move.successor)]], slot.numpy()
            if value.shape == move.shape:
                value = move.convert(value, fresh.numpy())
            elif value.ndim and (axis := _FACTORED_AXIS.get(name)):
                old = np.broadcast_to(np.expand_dims(value, axis), move.shape)
                value = move.convert(old, np.full(move.successor.shape, value.mean())).mean(axis)
            fresh.assign(value)


def reset_averages(optimizer: Any) -> None:
    """Makes each weight's moving average the weight itself."""
    for member in family(optimizer):
        averages = vars(member).get("_model_variables_moving_average", [])
        for average, variable in zip(averages, targets(member), strict=False):
            if average is not None:
                average.assign(variable.numpy())


def scalar_variables(state: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in state.items() if isinstance(value, keras.Variable)}


def track_only(optimizer: Any, variables: list[Any]) -> None:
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


def peak_rate(optimizer: Any, steps: int) -> float:
    """The highest learning rate of the next `steps`, as far as its schedule tells."""
    if isinstance(schedule := optimizer._learning_rate, keras.Variable):
        return float(schedule.numpy())
    if not isinstance(schedule, keras.optimizers.schedules.LearningRateSchedule):
        return float(schedule())
    first = int(optimizer._iterations.numpy())
    ahead = np.concatenate([np.linspace(0, steps, 40), np.geomspace(1, steps, 20)]).astype(int)
    return max(float(schedule(first + step)) for step in np.unique(ahead).tolist())


def updating_with(
    optimizer: Any, scalars: Callable[[Any, Any], Any], update: Callable[[Any, Any, Any], None]
) -> dict[str, Any]:
    """Attributes that make `optimizer` call `update` in place of its `update_step`.

    Its last argument is the learning rate, with what `scalars` made of the optimizer and that rate.
    """
    stock = optimizer._backend_update_step

    def update_all(gradients: Any, variables: Any, rate: Any) -> None:
        stock(gradients, variables, (rate, scalars(optimizer, rate)))

    return {"_backend_update_step": update_all, "update_step": update}


def slots_of(optimizer: Any, variable: Any) -> list[Any]:
    """What SGD or Adam keeps for `variable`."""
    names = ["momentums"] if hasattr(optimizer, "momentums") else ["_momentums", "_velocities"]
    return [getattr(optimizer, name)[optimizer._get_variable_index(variable)] for name in names]


def schedule_counters(optimizer: Any) -> list[Any]:
    """The step counters that learning-rate schedules read."""
    kind = keras.optimizers.schedules.LearningRateSchedule
    return [m._iterations for m in updaters(optimizer) if isinstance(m._learning_rate, kind)]


def accumulation_cycle(optimizer: Any) -> int:
    """The number of steps after which all gradient accumulation starts afresh."""
    return math.lcm(*(member.gradient_accumulation_steps or 1 for member in updaters(optimizer)))


def accumulators(optimizer: Any) -> list[Any]:
    """The variables in which each replica gathers its own gradients."""
    return [v for m in family(optimizer) for v in vars(m).get("_accumulated_gradients", [])]


def state_variables(optimizer: Any) -> list[Any]:
    """Every variable of `optimizer`, also those that it leaves out of `variables`."""
    return list({id(v): v for v in [*optimizer.variables, *counters_of(optimizer)]}.values())


def counters_of(optimizer: Any) -> list[Any]:
    """The variables of `optimizer` that belong to no weight."""
    return [v for member in family(optimizer) for v in scalar_variables(vars(member)).values()]
