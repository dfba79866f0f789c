"""The parts of Keras's `fit` that have no public hook."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras

_MISSING = object()


@contextmanager
def overridden(target: Any, **attributes: Any) -> Iterator[None]:
    """Sets attributes on one object for the length of a block, unseen by Keras's tracking."""
    previous = {name: vars(target).get(name, _MISSING) for name in attributes}
    vars(target).update(attributes)
    try:
        yield
    finally:
        for name, value in previous.items():
            if value is _MISSING:
                vars(target).pop(name, None)
            else:
                vars(target)[name] = value


def calling_callback_list() -> Any | None:
    """The `CallbackList` that is calling us. Keras gives a callback no way to see its peers."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "set_model":
            caller = frame.f_locals.get("self")
            if isinstance(caller, keras.callbacks.CallbackList):
                return caller
        frame = frame.f_back
    return None


def build_training_state(model: Any, batch: Any) -> None:
    """Creates metric and optimizer variables now; made while tracing, they cost a second trace."""
    with model.distribute_strategy.scope():
        if not model.built:
            inputs = keras.utils.unpack_x_y_sample_weight(batch)[0]
            model.build((None, *inputs.shape[1:]))
        if type(model).train_step is keras.Model.train_step:
            model._symbolic_build(data_batch=batch)
        if not model.optimizer.built:
            model.optimizer.build(model.trainable_variables)


def without_symbolic_build(model: Any) -> Any:
    """Turns off the build at the start of `fit` and `evaluate`, which fails on several workers."""
    return overridden(model, _maybe_symbolic_build=lambda *args, **kwargs: None)


def compile_arguments(model: Any) -> dict[str, Any]:
    """What was passed to `compile`."""
    return dict(model._compile_config.config)


def all_layers(model: Any) -> list[Any]:
    """`model` and every layer in it, at any depth."""
    return list(model._flatten_layers())
