"""What a checkpoint holds of a run, and putting it back."""

import json
from typing import Any

import keras

from keras_prunetrain.distribution import gather
from keras_prunetrain.internals.optimizers import state_variables, updaters
from keras_prunetrain.surgery.widths import width_spec
from keras_prunetrain.training.checkpoints import Checkpoint
from keras_prunetrain.training.engine import Engine

# The counters of EarlyStopping, ReduceLROnPlateau and ModelCheckpoint.
_CALLBACK_STATE = ("best", "best_epoch", "cooldown_counter", "wait")
_STATEFUL = (
    keras.callbacks.EarlyStopping,
    keras.callbacks.ModelCheckpoint,
    keras.callbacks.ReduceLROnPlateau,
)


def run_identity(engine: Engine, run_config: dict[str, Any]) -> dict[str, Any]:
    """What must be the same for a run to continue another. Call it on the dense model."""
    model = engine.model
    identity = {
        **engine.settings.to_json(),
        "epochs": engine.epochs.stop,
        "batch_size": engine.policy.base,
        "optimizer": [type(member).__name__ for member in updaters(model.optimizer)],
        "weight shapes": [list(variable.shape) for variable in _variables(model)],
        **run_config,
    }
    return json.loads(json.dumps(identity))


def capture(engine: Engine, identity: dict[str, Any], callbacks: list[Any]) -> Checkpoint:
    model = engine.model
    state = {
        "identity": identity,
        "engine": engine.get_state(),
        "widths": width_spec(model),
        "stopped": bool(model.stop_training),
        "history": {"epoch": model.history.epoch, "logs": model.history.history},
        "callbacks": {
            type(c).__name__: {name: vars(c)[name] for name in _CALLBACK_STATE if name in vars(c)}
            for c in callbacks
            if isinstance(c, _STATEFUL)
        },
    }
    arrays = [variable.numpy() for variable in _variables(model)]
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
    engine.set_state(checkpoint.state["engine"])
    with engine.model.distribute_strategy.scope():
        for variable, array in zip(_variables(engine.model), checkpoint.arrays, strict=True):
            variable.assign(array)


def restore_callbacks(checkpoint: Checkpoint, model: Any, callbacks: list[Any]) -> None:
    """Call it after `on_train_begin`, which resets them."""
    history = checkpoint.state["history"]
    model.history.epoch, model.history.history = history["epoch"], history["logs"]
    for callback in callbacks:
        vars(callback).update(checkpoint.state["callbacks"].get(type(callback).__name__, {}))


def check_workers_agree(engine: Engine) -> None:
    positions = gather(engine.model.distribute_strategy, engine.progress.position)
    if len(set(positions.round(6))) > 1:
        raise ValueError(
            "The workers found different checkpoints. Put the checkpoint folder on a file system "
            f"that they all share. Received: epochs {positions.tolist()}"
        )


def _variables(model: Any) -> list[Any]:
    return [*model.variables, *state_variables(model.optimizer)]
