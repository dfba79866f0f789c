"""Keeping Keras's monitoring callbacks from comparing the pruned network with the dense one."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from keras.callbacks import EarlyStopping, ModelCheckpoint, OrbaxCheckpoint, ReduceLROnPlateau

from keras_prunetrain.internals.callbacks import has_monitored, not_reducing, not_saving, save_now
from keras_prunetrain.internals.journal import overridden


class CallbackGate:
    """The `EarlyStopping`, `ReduceLROnPlateau` and best-only checkpoint callbacks of one `fit`.

    They pass over each epoch before the cut, and start afresh with the first one after it.
    """

    def __init__(self, callbacks: Sequence[Any]) -> None:
        self._checkpoints = [
            c
            for c in callbacks
            if isinstance(c, ModelCheckpoint | OrbaxCheckpoint) and c.save_best_only
        ]
        self._stoppers = [c for c in callbacks if isinstance(c, EarlyStopping)]
        self._plateaus = [c for c in callbacks if isinstance(c, ReduceLROnPlateau)]
        # `initial_value_threshold` is kept as `best`, which an earlier `fit` has overwritten.
        self._thresholds = [None if has_monitored(c) else c.best for c in self._checkpoints]
        self._passed_over: list[Any] = []
        self._epoch, self._was_dense = 0, False

    @contextmanager
    def judging(self, epoch: int, is_cut: bool, was_cut: bool, is_dense: bool) -> Iterator[None]:
        """Lets only those judge the block's logs that would see the pruned network in them.

        Args:
            epoch: The epoch that the logs are from.
            is_cut: Whether the cut is over now.
            was_cut: Whether it was over when the epoch began.
            is_dense: Whether this is one of the `dense_epochs`, in which a plateau is a real one.
        """

        def waiting(callbacks: list[Any]) -> list[Any]:
            # A training metric is a mean over the epoch, so it has the steps before the cut too.
            return [
                c for c in callbacks if not (is_cut and (was_cut or c.monitor.startswith("val_")))
            ]

        plateaus = [] if is_dense else self._plateaus
        if not was_cut:
            for callback, threshold in zip(self._checkpoints, self._thresholds, strict=True):
                callback.best = threshold
            for callback in self._stoppers:
                callback.best, callback.best_weights, callback.wait = None, None, 0
        # A cut at an epoch's very start makes it count, right after a dense one.
        for callback in plateaus if self._was_dense or not was_cut else ():
            callback.best, callback.wait = None, 0
        self._was_dense = is_dense
        self._epoch, self._passed_over = epoch, waiting(self._checkpoints)
        with ExitStack() as stack:
            for callback in self._passed_over:
                stack.enter_context(not_saving(callback))
            for callback in waiting(self._stoppers):
                stack.enter_context(overridden(callback, start_from_epoch=math.inf))
            for callback in waiting(plateaus):
                stack.enter_context(not_reducing(callback))
            yield

    @contextmanager
    def on_best_weights(self, model: Any) -> Iterator[None]:
        """Applies the block's rebuild to the weights that `EarlyStopping` is about to restore."""
        restoring = [c for c in self._stoppers if c.best_weights is not None]
        for callback in restoring:
            model.set_weights(callback.best_weights)
        yield
        for callback in restoring:
            callback.best_weights = model.get_weights()

    def finish(self, logs: dict[str, Any]) -> None:
        """If the run ended before any epoch counted, its last one is the best."""
        for callback in self._passed_over:
            save_now(callback, self._epoch, logs)
