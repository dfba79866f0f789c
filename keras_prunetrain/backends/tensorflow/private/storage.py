"""Making sure that nothing goes on computing with the storage that a rebuild has replaced.

A traced function holds TensorFlow's variables, not Keras's, and so would keep the old weights.
"""

from contextlib import AbstractContextManager
from typing import Any

import tensorflow as tf
from tensorflow.python.eager.polymorphic_function.concrete_function import ConcreteFunction
from tensorflow.python.eager.polymorphic_function.polymorphic_function import Function
from tensorflow.python.ops import gen_resource_variable_ops

from keras_prunetrain.internals.threads import in_this_thread

FUNCTIONS = (ConcreteFunction, Function)
_handle = gen_resource_variable_ops.var_handle_op


def sharing_kernels() -> AbstractContextManager[None]:
    """For a block that makes variables. TensorFlow keeps 50 kB for good for each name and shape.

    The name that they go without is only the one in TensorFlow's own errors about lost variables.
    """
    return in_this_thread(
        gen_resource_variable_ops,
        "var_handle_op",
        lambda *args, debug_name="", **kwargs: _handle(*args, **kwargs),
    )


class Storage:
    """The TensorFlow variables behind a model's weights, as they are before a change."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._before = [(weight, weight.value) for weight in model.weights]

    def retire(self, functions: list[Any]) -> None:
        """After the change: `functions` that used the old network are traced anew, or raise."""
        present = set(map(id, self._model.weights))
        has_gained = not present.issubset(id(weight) for weight, _ in self._before)
        replaced = [old for weight, old in self._before if weight.value is not old]
        outdated = [old for weight, old in self._before if has_gained or id(weight) not in present]
        handles = {id(variable.handle) for variable in self._copies([*replaced, *outdated])}

        def is_stale(trace: Any) -> bool:
            return not handles.isdisjoint(map(id, getattr(trace, "_captured_inputs", ())))

        for function in functions if handles else ():
            if is_stale(function):
                function._call_flat = _refuse
            elif (cache := vars(function).get("_function_cache")) and any(
                map(is_stale, cache.values())
            ):
                cache.clear()
        # A `tf.data` pipeline runs its functions out of Python's reach. This makes them fail.
        for variable in self._copies(replaced):
            tf.raw_ops.AssignVariableOp(resource=variable.handle, value=tf.zeros(0, variable.dtype))

    def _copies(self, variables: list[Any]) -> list[Any]:
        """A mirrored variable has one on each device."""
        return [copy for variable in variables for copy in getattr(variable, "values", [variable])]


def _refuse(*args: Any, **kwargs: Any) -> Any:
    raise RuntimeError(
        "This concrete function was traced before its model was pruned or given other widths, "
        "and the weights that it used are gone. Call `get_concrete_function` again."
    )
