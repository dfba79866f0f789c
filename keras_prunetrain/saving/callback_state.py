"""What a checkpoint holds of Keras's stock callbacks, and putting it back."""

import json
from typing import Any

import keras
import numpy as np

from keras_prunetrain.internals.callbacks import COUNTERS, resume_swapping
from keras_prunetrain.saving.weights import marked, record_of
from keras_prunetrain.surgery.record import Record

_STATEFUL = (
    keras.callbacks.EarlyStopping,
    keras.callbacks.ModelCheckpoint,
    keras.callbacks.ReduceLROnPlateau,
)


def relative(record: Record, start: Record) -> dict[str, Any]:
    """`record` as the way to it from `start`, the architecture that was handed to `fit`."""
    shared = record.shared(start)
    plans = list(map(json.loads, record.plans[shared:]))
    return {"undone": len(start.plans) - shared, "plans": plans}


def absolute(stored: dict[str, Any], start: Record) -> Record:
    """The inverse of `relative`."""
    kept = Record(start.dense, start.plans[: len(start.plans) - stored["undone"]])
    return kept.followed_by(*stored["plans"])


def capture_weights(weights: Any, start: Record, arrays: list[np.ndarray]) -> dict[str, Any]:
    """Appends them to `arrays`, and returns where they are."""
    arrays.extend(weights)
    record: Any = record_of(weights)
    return {"arrays": [len(arrays) - len(weights), len(arrays)], **relative(record, start)}


def restore_weights(stored: dict[str, Any], start: Record, arrays: list[np.ndarray]) -> list[Any]:
    return marked(arrays[slice(*stored["arrays"])], absolute(stored, start))


def capture_callbacks(
    callbacks: list[Any], start: Record, arrays: list[np.ndarray]
) -> dict[str, list[Any]]:
    """Their state by class. `EarlyStopping`'s best weights are appended to `arrays`."""

    def entry(callback: Any) -> dict[str, Any]:
        state = {name: vars(callback)[name] for name in COUNTERS if name in vars(callback)}
        if record_of(weights := getattr(callback, "best_weights", None) or ()):
            state["best_weights"] = capture_weights(weights, start, arrays)
        return state

    return {kind: list(map(entry, group)) for kind, group in _by_class(callbacks).items()}


def restore_callbacks(
    callbacks: list[Any], state: dict[str, Any], start: Record, arrays: list[np.ndarray]
) -> None:
    """Call it after `on_train_begin`, which resets them."""
    for kind, group in _by_class(callbacks).items():
        entries = state["callbacks"].get(kind, [])
        # From the end, as a checkpoint of version 1 has only the last one's.
        for callback, entry in zip(group[::-1], entries[::-1], strict=False):
            vars(callback).update(entry)
            if stored := entry.get("best_weights"):
                callback.best_weights = restore_weights(stored, start, arrays)
            elif getattr(callback, "restore_best_weights", False):
                callback.best = None  # Older checkpoints lack the weights that had this score.
    for callback in callbacks:
        if isinstance(callback, keras.callbacks.SwapEMAWeights):
            resume_swapping(callback, between_epochs=not state["engine"]["progress"]["batches"])


def _by_class(callbacks: list[Any]) -> dict[str, list[Any]]:
    groups: dict[str, list[Any]] = {}
    for callback in callbacks:
        if isinstance(callback, _STATEFUL):
            groups.setdefault(type(callback).__name__, []).append(callback)
    return groups
