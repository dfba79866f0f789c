"""Putting our train and test functions on the model, only while Keras's loop is about to use them.

Keras tells a callback nothing when `fit` raises. So a patch is lent only from the moment that the
callbacks have returned to Keras until Keras calls it, and none is in place while other code runs.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from keras_prunetrain.internals.journal import Journal


class LoopPatches:
    """Puts methods on `model` for a moment: after a hook of `callbacks`, until they are called."""

    def __init__(self, model: Any, callbacks: Any) -> None:
        self._model, self._callbacks = model, callbacks
        self._journal = Journal()

    def after(
        self,
        hook: str,
        lend: Callable[[], dict[str, Any]] = dict,
        within: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        """Ends any loan, runs the callbacks' `hook` `within` a context, and lends from `lend`."""
        stock = getattr(type(self._callbacks), hook)

        def wrapped(*args: Any, **kwargs: Any) -> None:
            self._journal.undo()
            with within():
                stock(self._callbacks, *args, **kwargs)
            self.lend(lend())

        vars(self._callbacks)[hook] = wrapped

    def lend(self, methods: dict[str, Callable[..., Any]]) -> None:
        """Puts `methods` on the model until one of them is called."""
        self._journal.set(self._model, **{k: self._once(v) for k, v in methods.items()})

    def _once(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            self._journal.undo()
            return method(*args, **kwargs)

        return call
