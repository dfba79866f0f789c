"""JAX's part of `backends.primitives`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import keras

from keras_prunetrain.internals.threads import in_this_thread

_FUNCTIONS = {kind: getattr(jnp, kind) for kind in ("mean", "sum", "max", "min")}


def _stock(kind: str, x: Any, axes: Any, keeps_axes: bool) -> Any:
    return _FUNCTIONS[kind](x, tuple(axes), keepdims=keeps_axes)


STOCK = {kind: partial(_stock, kind) for kind in _FUNCTIONS}


@contextmanager
def reductions_of(owner: Any, operand: Callable[..., Any]) -> Iterator[None]:
    """Each in the block reduces `operand(kind, x, axes)`. Here `owner` is a stock operation."""

    def reduce(kind: str, x: Any, axis: Any = None, **options: Any) -> Any:
        over = range(x.ndim) if axis is None else axis
        return _FUNCTIONS[kind](operand(kind, x, over), axis, **options)

    with ExitStack() as stack:
        for kind in _FUNCTIONS:
            stack.enter_context(in_this_thread(jnp, kind, partial(reduce, kind)))
        yield


def stateless(model: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles `function`, which reads the variables of `model` and changes none."""
    variables = model.variables

    @jax.jit
    def run(values: list[Any], *args: Any) -> Any:
        with keras.StatelessScope(list(zip(variables, values, strict=True))):
            return function(*args)

    return lambda *args: run([variable.value for variable in variables], *args)


def gradients_at(
    function: Callable[..., Any], variables: list[Any], keys: list[Any]
) -> tuple[list[tuple[Any, Any, Any]], list[Any]]:
    """As on TensorFlow. No variable has a key here, as the user's own code isn't pruned."""
    values, marks = [variable.value for variable in variables], list[tuple[Any, Any]]()

    def note(key: Any, x: Any) -> Any:
        marks.append((key, (x.shape, x.dtype)))
        return x

    def shifted(shifts: list[Any], values: list[Any]) -> tuple[Any, list[Any]]:
        seen: list[Any] = []

        def mark(key: Any, x: Any) -> Any:
            seen.append(x)
            return x + shifts[len(seen) - 1]

        return function(mark, values), seen

    jax.eval_shape(partial(function, note), values)
    zeros = [jnp.zeros(*spec) for _, spec in marks]
    (at_marks, at_values), seen = jax.grad(shifted, (0, 1), has_aux=True)(zeros, values)
    return list(zip([key for key, _ in marks], seen, at_marks, strict=True)), at_values


def with_custom_gradient(function: Callable[[Any], Any], x: Any) -> Any:
    """Calls `function`, which returns one array and its gradient function."""

    def forward(x: Any) -> tuple[Any, Any]:
        return function(x)[0], x

    wrapped = jax.custom_vjp(lambda x: function(x)[0])
    wrapped.defvjp(forward, lambda x, upstream: (function(x)[1](upstream),))
    return wrapped(x)
