"""The private parts of Keras's stock callbacks."""

import math
from contextlib import AbstractContextManager
from typing import Any

from keras.callbacks import OrbaxCheckpoint

from keras_prunetrain.internals.journal import overridden

# What EarlyStopping, ReduceLROnPlateau and ModelCheckpoint count with.
COUNTERS = (
    *("best", "best_epoch", "cooldown_counter", "stopped_epoch", "wait"),
    *("_batches_seen_since_last_saving", "_last_batch_seen"),
)


def has_monitored(callback: Any) -> bool:
    """Whether it has seen an epoch, which tells it whether its metric should rise or fall."""
    return callback.monitor_op is not None


def not_saving(checkpoint: Any) -> AbstractContextManager[None]:
    if isinstance(checkpoint, OrbaxCheckpoint):
        return overridden(checkpoint, _is_improvement=lambda *args: False)
    return overridden(checkpoint, _save_model=lambda *args, **kwargs: None)


def not_reducing(plateau: Any) -> AbstractContextManager[None]:
    """A `ReduceLROnPlateau` then only logs the learning rate."""
    return overridden(plateau, _is_improvement=lambda *args: False, patience=math.inf)


def save_now(checkpoint: Any, epoch: int, logs: dict[str, Any]) -> None:
    """Gives a checkpoint callback the turn that it has at an epoch's end."""
    if isinstance(checkpoint, OrbaxCheckpoint):
        return checkpoint._save_checkpoint(step=epoch, logs=logs)
    checkpoint._save_model(epoch=epoch, batch=checkpoint._last_batch_seen, logs=logs)


def resume_swapping(swapper: Any, between_epochs: bool) -> None:
    """Tells a `SwapEMAWeights` whether the restored model holds the averages."""
    swapper._ema_weights_in_model = swapper.swap_on_epoch and between_epochs
