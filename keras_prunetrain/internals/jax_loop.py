"""The state and the batches of Keras's `fit` loop on JAX."""

from collections.abc import Callable, Sequence
from typing import Any

from keras.src.trainers.data_adapters import data_adapter_utils

# From Keras 3.16, the batches of one call come as one stack, or else in a list of this class.
_UNSTACKED = getattr(data_adapter_utils, "PartialBatchList", None)


def state_variables(model: Any) -> list[list[Any]]:
    """The variables whose values `train_step` takes and returns."""
    own = [model.trainable_variables, model.non_trainable_variables]
    return [*own, model.optimizer.variables, model.metrics_variables]


def stored(variables: Sequence[Any]) -> list[Any]:
    return [variable._value for variable in variables]


def store(variables: Sequence[Any], values: Sequence[Any]) -> None:
    """Without `assign`'s checks."""
    for variable, value in zip(variables, values, strict=True):
        variable._value = value


def loop_functions(model: Any, train: Any = None, test: Any = None) -> dict[str, Any]:
    """The attributes with which Keras's loop calls `train`, on its iterator. It validates itself.

    The loop takes the values out of the variables, and hands them from step to step. We put them
    back and give it none, so the variables are always up to date, whatever their shapes become.
    """

    def train_function(state: Any, iterator: Any) -> Any:
        if any(state):
            for variables, values in zip(state_variables(model), state, strict=True):
                store(variables, values)
        return train(iterator), ([], [], [], [])

    return {"train_function": train_function} if train else {}


def batches_in(item: Any, steps_per_execution: int, unstack: Callable[[Any], Any]) -> list[Any]:
    """The batches in one item of the loop's iterator."""
    if _UNSTACKED is None or steps_per_execution == 1:
        return [item]
    return list(item) if isinstance(item, _UNSTACKED) else unstack(item)
