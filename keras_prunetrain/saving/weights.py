"""Weights from any point of a run: the model first takes the architecture that they had."""

import json
import math
import os
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.internals.classes import OWNER
from keras_prunetrain.internals.optimizers import optimizers_of, reset_averages, state_variables
from keras_prunetrain.internals.sublayers import build_from_tree, walk
from keras_prunetrain.internals.weight_files import read_weights_file
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.saving.old_paths import under_old_names
from keras_prunetrain.saving.stored_record import StoredRecord
from keras_prunetrain.saving.stored_shapes import fits, plan_for_file
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.history import history_of
from keras_prunetrain.surgery.record import Record, digest, shapes_of

# By the `id` of an array that is alive.
_RECORDS: dict[int, Record] = {}


def load_weights(model: Any, path: str | os.PathLike[str]) -> Any:
    """Loads a pruned model's weights into its dense definition, which shrinks to fit, in place.

    Args:
        model: The model as your code makes it, compiled or not. A subclassed one needn't be built.
        path: A file from `save_weights`, `save` or `ModelCheckpoint`.

    Returns:
        `model`.

    Example:
        model = load_weights(build_my_model(), "pruned.weights.h5")
    """
    require_model(model)
    file = read_weights_file(path)
    plans = StoredRecord.from_text(file.note).record.plans if file and file.note else ()
    if plans and (builds := json.loads(plans[0]).get("builds")):
        build_from_tree(model, builds)
    Architecture.own(model)
    model.load_weights(path)
    return model


def marked(weights: list[Any], record: Record) -> list[Any]:
    """Notes which architecture these very arrays are of, as shapes alone could mean two."""
    for array in (array for array in weights if isinstance(array, np.ndarray)):
        _RECORDS[id(array)] = record
        weakref.finalize(array, _RECORDS.pop, id(array), None)
    return weights


def record_of(weights: Sequence[Any]) -> Record | None:
    """The one that they were `marked` with, if they agree."""
    records = {_RECORDS[id(array)] for array in weights if id(array) in _RECORDS}
    return records.pop() if len(records) == 1 else None


def get_weights(model: Any, stock: Callable[[], Any]) -> list[Any]:
    return marked(stock(), Architecture.record_of(model))


def set_weights(model: Any, stock: Callable[[Any], None], weights: Any) -> None:
    if (owner := Architecture.of(model)) is None:
        return stock(weights)
    record = record_of(weights)
    if record is None or not record.extends(owner.first):
        record = owner.record_for(weights)
    change = None if record == owner.record else partial(owner.go_to, record)
    with _restoring(owner, change):
        stock(weights)
    for optimizer in optimizers_of(model) if change is not None else ():
        reset_averages(optimizer)  # Those of the channels that came back would be zero.


def load_any_weights(
    model: Any, stock: Callable[..., None], filepath: Any, skip_mismatch: bool = False, **more: Any
) -> None:
    load = partial(stock, filepath, skip_mismatch=skip_mismatch, **more)
    if (owner := Architecture.of(model)) is None:
        return load()
    file = read_weights_file(filepath)
    record = StoredRecord.from_text(file.note).record if file and file.note else None

    def by_shapes() -> None:
        owner.go_to(owner.first)
        graph = Prunable(model)
        if file and (plan := plan_for_file(graph, file)):
            owner.shrink(graph, plan)

    change: Callable[[], None] | None = None
    if record is not None and record.extends(owner.first):
        change = None if record == owner.record else partial(owner.go_to, record)
    elif file is not None and file.layers and not skip_mismatch:
        # One from after a change of resolution would have had a record.
        is_earlier = record is None and owner.was_resized
        change = by_shapes if is_earlier or not fits(model, file) else None
    with _restoring(owner, change):
        load()


def _is_ours(model: Any) -> bool:
    return OWNER in vars(model) or any(map(history_of, walk(model)))


def record_text(model: Any) -> str | None:
    """What is stored beside the weights. A part of the model that was trained has its history."""
    if not _is_ours(model):
        return None
    owner, history = Architecture.of(model), history_of(model)
    record = history.record if history and not owner else Architecture.record_of(model)
    return StoredRecord(record, digest(model)).to_text()


@contextmanager
def receiving(model: Any, text: str | None, shapes: set[Any] | None) -> Iterator[None]:
    """Gives `model` the architecture in a file's note, for the weights that the block reads.

    If the block skips what doesn't match, `shapes` has those of the file's arrays.
    """
    note, owner = StoredRecord.from_text(text) if text else None, Architecture.of(model)
    change = None
    if note is not None:
        record = note.record
        if owner is None and record.plans and (now := digest(model)) in (record.dense, note.saved):
            # A model that was made from a config is pruned already, and takes over the record.
            owner = Architecture.own(model, record if now == note.saved else None)
        if owner is not None and record.extends(owner.first) and record != owner.record:
            change = partial(owner.go_to, record)
        elif shapes and record.plans and not (owner and record.extends(owner.first)):
            owner = Architecture.own(model)
            change = partial(_shrink_body, owner, record, shapes)
    is_old = note is None or note.version == 1
    with (
        _restoring(owner, change) if owner else nullcontext(),
        under_old_names(model) if is_old else nullcontext(),
    ):
        yield


def _shrink_body(owner: Architecture, record: Record, shapes: set[Any]) -> None:
    """Repeats another model's pruning on one with the same body, and a new head."""
    model = owner.model
    before = {id(x): tuple(x.shape) for x in model.weights}
    if owner.record.plans == record.plans or shapes.issuperset(shapes_of(model.weights[:-2])):
        return  # It has the body's shapes already.
    try:
        owner.go_to(Record(owner.first.dense, (*owner.first.plans, *record.plans)))
        is_same = all(
            x.shape in shapes or x.shape[-1:] == before[id(x)][-1:] for x in model.weights
        )
    except (LookupError, ValueError):
        is_same = False
    if not is_same:
        raise ValueError(
            f"The file is of a pruned model, and '{model.name}' differs from that in more than its "
            "last layers. Load it into its own definition, and build the new model of its layers."
        )


@contextmanager
def _restoring(owner: Architecture, change: Callable[[], None] | None) -> Iterator[None]:
    """Makes a change for the weights that the block puts in. If that fails, nothing is lost."""
    model = owner.model
    owner.restores += 1
    if change is None:
        yield
        return
    size = _size(model)
    state = [*model.weights, *(v for o in optimizers_of(model) for v in state_variables(o))]
    values = [(variable, variable.numpy()) for variable in state]
    try:
        with owner.changing():
            change()
            yield
    except BaseException:
        for variable, value in values:
            variable.assign(value)
        raise
    if _size(model) > size and not (owner.in_budget and owner.record.extends(owner.in_budget)):
        warnings.warn(
            "Weights from before a rebuild were restored, so the model is again the larger "
            f"network of that time ({_size(model):,} parameters).",
            stacklevel=5,
        )


def _size(model: Any) -> int:
    """`count_params`, also for a trainer, which is never built."""
    return sum(math.prod(weight.shape) for weight in model.weights)
