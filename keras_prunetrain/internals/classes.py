"""What a model's class decides: how it is saved, and how it takes weights."""

import functools
from collections.abc import Callable
from typing import Any

import keras
from keras.src.models.functional import Functional, functional_like_constructor

# Where a model keeps its `Architecture`.
OWNER = "_prunetrain_architecture"
# Where it keeps the optimizers that its `train_step` uses.
USED = "_prunetrain_optimizers"
# By the name of a method, what gets the model, the bound method and its arguments.
ROUTES: dict[str, Callable[..., Any]] = {}
# A copy of the model takes none of these.
OWN_NOTES = (OWNER, USED, "get_weights", "set_weights", "load_weights")
# Where a model, or a layer of the user's, keeps its `History`.
HISTORY = "_prunetrain_history"
# What TensorFlow notes on an object for its checkpoints. They are listed in full, as other
# attributes begin in the same way, such as keras-hub's `_self_attention_layer`.
TRACKING = frozenset(
    {
        "_self_name_based_restores",
        "_self_saveable_object_factories",
        "_self_setattr_tracking",
        "_self_tracked_trackables",
        "_self_unconditional_checkpoint_dependencies",
        "_self_unconditional_deferred_dependencies",
        "_self_unconditional_dependency_names",
        "_self_update_uid",
    }
)
# What `compile` makes for the loss and the metrics.
COMPILED = ("_compile_loss", "_compile_metrics", "_loss_tracker")
# Traces that a model makes of itself when it needs them. The last is keras-hub's.
FUNCTIONS = ("train_function", "test_function", "predict_function", "generate_function")
_TRAINING_STATE = (
    *("optimizer", "loss", "history"),
    *("_compile_config", "_compiled_trainable_state", "_eval_epoch_iterator"),
)


def take_class(model: Any, original: Any, copy_value: Any) -> None:
    """Gives a stock `model` the subclass of `original`, and copies of the attributes it added."""
    if type(original) in (Functional, keras.Sequential):
        return
    skipped = {*_TRAINING_STATE, *COMPILED, *OWN_NOTES, *TRACKING}
    object.__setattr__(model, "__class__", type(original))
    for name, value in vars(original).items():
        if name not in vars(model) and name not in skipped:
            setattr(model, name, None if name in FUNCTIONS else copy_value(value))


def saves_arguments(model: Any) -> bool:
    """Whether it is a Functional or Sequential subclass whose config doesn't hold its graph."""
    kind = type(model)
    if isinstance(model, keras.Sequential):
        is_stock = kind.get_config is keras.Sequential.get_config
        return not (is_stock and kind.__init__ is keras.Sequential.__init__)
    return kind.get_config is not Functional.get_config or not functional_like_constructor(kind)


def route_methods(model: Any) -> None:
    """Sends the methods in `ROUTES` through their handlers, for this model alone.

    Keras has no hook that runs before it checks the shapes of incoming weights.
    """
    for name, handler in ROUTES.items():
        stock = getattr(type(model), name).__get__(model)
        vars(model)[name] = functools.wraps(stock)(functools.partial(handler, model, stock))
