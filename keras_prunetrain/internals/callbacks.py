"""The private parts of Keras's stock callbacks."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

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
    return overridden(checkpoint, _save_model=lambda *args, **kwargs: None)


def not_reducing(plateau: Any) -> AbstractContextManager[None]:
    """A `ReduceLROnPlateau` then only logs the learning rate."""
    return overridden(plateau, _is_improvement=lambda *args: False, patience=math.inf)


def save_now(checkpoint: Any, epoch: int, logs: dict[str, Any]) -> None:
    """Gives a `ModelCheckpoint` the turn that it has at an epoch's end."""
    checkpoint._save_model(epoch=epoch, batch=checkpoint._last_batch_seen, logs=logs)


def resume_swapping(swapper: Any, between_epochs: bool) -> None:
    """Tells a `SwapEMAWeights` whether the restored model holds the averages."""
    swapper._ema_weights_in_model = swapper.swap_on_epoch and between_epochs


def printing_whole_numbers(logger: Any, names: Sequence[str]) -> AbstractContextManager[None]:
    """A `ProgbarLogger` gives all figures four decimals, so these go into its line as labels."""
    finalize = logger._finalize_progbar

    def finalize_with_labels(logs: dict[str, Any]) -> None:
        logs, label, shown = logs or {}, "", {}
        for name, value in logs.items():
            if name in names:
                label += f"{name}: {value:,.0f} - "
            else:
                shown[label + name], label = value, ""
        finalize(shown)

    return overridden(logger, _finalize_progbar=finalize_with_labels)
