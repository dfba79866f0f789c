"""What a checkpoint holds of a run, and putting it back."""

import json
from typing import Any

import numpy as np

from keras_prunetrain.backends import gather
from keras_prunetrain.internals.optimizers import (
    optimizers_of,
    retarget,
    state_variables,
    targets,
    updaters,
)
from keras_prunetrain.saving.callback_state import (
    absolute,
    capture_callbacks,
    capture_weights,
    relative,
    restore_callbacks,
    restore_weights,
)
from keras_prunetrain.saving.checkpoint import Checkpoint
from keras_prunetrain.saving.checkpoint_migration import stages_of_version_1
from keras_prunetrain.saving.widths import width_spec
from keras_prunetrain.surgery.record import Record
from keras_prunetrain.training.engine import Engine


def run_identity(engine: Engine, run_config: dict[str, Any]) -> dict[str, Any]:
    """What must be the same for a run to continue another. Call it on the dense model."""
    model = engine.model
    identity = {
        **engine.settings.to_json(),
        "epochs": engine.spec.epochs.stop,
        "batch_size": engine.size.base,
        "optimizer": [
            type(member).__name__ for o in optimizers_of(model) for member in updaters(o)
        ],
        "weight shapes": [list(variable.shape) for variable in _variables(model)],
        **run_config,
    }
    return json.loads(json.dumps(identity))


def open_metrics(engine: Engine) -> list[Any]:
    """The metrics' totals, if an epoch is under way. All workers must call it."""
    return [v.numpy() for v in engine.model.metrics_variables] if engine.progress.batches else []


def restore_metrics(totals: list[Any], model: Any) -> None:
    """Call it once the epoch has begun, as Keras resets them before that."""
    variables = model.metrics_variables
    # A `train_step` of the user's may make its metrics only in its first step.
    if [np.shape(total) for total in totals] == [tuple(v.shape) for v in variables]:
        with model.distribute_strategy.scope():
            for variable, total in zip(variables, totals, strict=True):
                variable.assign(total)


def capture(
    engine: Engine,
    start: Record,
    identity: dict[str, Any],
    callbacks: list[Any],
    metrics: list[Any],
) -> Checkpoint:
    """`start` is the architecture that the model had when it was handed to `fit`."""
    model = engine.model
    arrays = [variable.numpy() for variable in _variables(model)]
    state = {
        "identity": identity,
        "architecture": relative(engine.architecture.record, start),
        "engine": engine.get_state(),
        "widths": width_spec(model),
        "stopped": bool(model.stop_training),
        "history": {"epoch": model.history.epoch, "logs": model.history.history},
        "metrics": metrics,
        "callbacks": capture_callbacks(callbacks, start, arrays),
    }
    keeping = [move for move in engine.moves.each if move.kept is not None]
    state["kept"] = {move.name: capture_weights(move.kept, start, arrays) for move in keeping}
    # NumPy's file format has no bfloat16.
    arrays = [a.astype("float32") if a.dtype.name == "bfloat16" else a for a in arrays]
    return Checkpoint(state, arrays)


def check_identity(checkpoint: Checkpoint, identity: dict[str, Any]) -> None:
    stored = checkpoint.state["identity"]
    changed = [name for name in identity if name in stored and stored[name] != identity[name]]
    # The command's flags repeat the settings; name them as the user typed them.
    changed = [name for name in changed if name.startswith("--")] or changed
    conflicts = [
        f"{name}={identity[name]!r} (it had {stored[name]!r})"
        for name in changed
        if name != "weight shapes"
    ]
    if changed:
        raise ValueError(
            "The checkpoint is from a run with other settings: "
            f"{', '.join(conflicts) or 'the model or optimizer is a different one'}. Resume with "
            "the same settings and a newly built model, or start afresh in another folder."
        )


def restore(engine: Engine, checkpoint: Checkpoint) -> None:
    model, start = engine.model, engine.architecture.record
    dense_order = targets(optimizer := optimizers_of(model)[0])
    engine.architecture.go_to(absolute(checkpoint.state["architecture"], start))
    order = targets(optimizer)
    present = set(map(id, order))
    stored_order = [variable for variable in dense_order if id(variable) in present]
    reorder = checkpoint.state.get("slots_in_dense_order")
    if reorder:
        retarget(optimizer, stored_order, {})
    variables = _variables(model)
    with model.distribute_strategy.scope():
        # The callbacks' arrays come after these.
        for variable, array in zip(variables, checkpoint.arrays[: len(variables)], strict=True):
            variable.assign(array)
    if reorder:
        retarget(optimizer, order, {})
    timeline, has_interval = engine.policy.timeline, engine.settings.interval is not None
    state, descends = checkpoint.state["engine"], engine.policy.stage is not None
    if "descent" in state and state["descent"]["stages"] is None:
        stages = stages_of_version_1(timeline, has_interval, engine.spec.may_stop_early)
        state["descent"].update(stages=stages if descends else [], from_macs=engine.run.dense.macs)
    engine.set_state(state)
    for move in engine.moves.each:
        if kept := checkpoint.state["kept"].get(move.name):
            move.kept = restore_weights(kept, start, checkpoint.arrays)


def restore_loop(checkpoint: Checkpoint, start: Record, model: Any, callbacks: list[Any]) -> None:
    """The history and the callbacks. Call it after `on_train_begin`, which resets them."""
    history = checkpoint.state["history"]
    model.history.epoch, model.history.history = history["epoch"], history["logs"]
    restore_callbacks(callbacks, checkpoint.state, start, checkpoint.arrays)


def check_workers_agree(engine: Engine) -> None:
    positions = gather(engine.model.distribute_strategy, engine.progress.position)
    if len(set(positions.round(6))) > 1:
        raise ValueError(
            "The workers found different checkpoints. Put the checkpoint folder on a file system "
            f"that they all share. Received: epochs {positions.tolist()}"
        )


def _variables(model: Any) -> list[Any]:
    return [*model.variables, *(v for o in optimizers_of(model) for v in state_variables(o))]
