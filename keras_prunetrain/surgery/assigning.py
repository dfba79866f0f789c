"""Giving variables other values, for good or for a while."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from keras_prunetrain.internals.strategy import strategy_of


@contextmanager
def assigning(
    model: Any, values: Sequence[tuple[Any, Any]], undoes: bool = False
) -> Iterator[None]:
    """Gives each variable its value. That is taken back if the block raises, or if it `undoes`."""

    def assign(pairs: Sequence[tuple[Any, Any]]) -> None:
        with strategy_of(model).scope():
            for variable, value in pairs:
                variable.assign(value)

    earlier, is_kept = [(variable, variable.numpy()) for variable, _ in values], False
    try:
        assign(values)
        yield
        is_kept = not undoes
    finally:
        if not is_kept:
            assign(earlier)
