"""The parts of Keras's `fit` that have no public hook."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import keras

from keras_prunetrain.internals.journal import Journal, overridden
from keras_prunetrain.internals.nodes import is_stock, stored_graph
from keras_prunetrain.internals.strategy import strategy_of


def calling_callback_list() -> Any | None:
    """The `CallbackList` that is calling us. Keras gives a callback no way to see its peers."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in ("set_model", "on_train_begin"):
            caller = frame.f_locals.get("self")
            if isinstance(caller, keras.callbacks.CallbackList):
                return caller
        frame = frame.f_back
    return None


def data_of_the_calling_fit() -> tuple[Any, Any, dict[str, Any] | None]:
    """The running `fit`'s data adapter, its `class_weight`, and its arguments for `evaluate`.

    It tells no callback of them.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit" and "epoch_iterator" in (given := frame.f_locals):
            training = given["epoch_iterator"].data_adapter, given["class_weight"]
            if given["validation_data"] is None:
                return *training, None
            return *training, {
                **{name: given[f"val_{name}"] for name in ("x", "y", "sample_weight")},
                "batch_size": given["validation_batch_size"] or given["batch_size"],
                "steps": given["validation_steps"],
            }
        frame = frame.f_back
    return None, None, None


def leave_strategy(copy: Any) -> None:
    """For the copy of a model, whose variables are not mirrored."""
    vars(copy)["_distribute_strategy"] = None


def build_training_state(model: Any, batch: Any) -> None:
    """Creates weights and metrics now; made while tracing, they cost a second trace."""
    with strategy_of(model).scope():
        if not model.built and isinstance(model, keras.Sequential):
            inputs = keras.utils.unpack_x_y_sample_weight(batch)[0]
            model.build((None, *inputs.shape[1:]))
        if not overrides(model, "train_step"):
            # If the user's `call` can't be traced, our own trace of it will say so better.
            untraceable = suppress(*[] if stored_graph(model) else [RuntimeError])
            with untraceable, overridden(model, **_without_work(model)):
                model._symbolic_build(data_batch=batch)


def _without_work(model: Any) -> dict[str, Any]:
    """Attributes that spare Keras the tracing of what has nothing left to build."""
    if overrides(model, "compute_loss") or overrides(model, "compute_metrics"):
        return {}
    graph, skipped = stored_graph(model), regularized_by(list)
    if graph is None or not is_stock(type(model)) or not all(x.built for x in all_layers(model)):
        return skipped

    def call(inputs: Any, *args: Any, **kwargs: Any) -> Any:
        size = keras.ops.shape(next(x for x in keras.tree.flatten(inputs) if x is not None))[0]
        return keras.tree.map_structure(
            lambda x: keras.ops.zeros((size, *x.shape[1:]), x.dtype), graph._outputs_struct
        )

    is_plain = all(x.shape[:1] == (None,) and None not in x.shape[1:] for x in graph.outputs)
    return {**skipped, "call": call} if is_plain else skipped


def regularized_by(losses: Callable[[], list[Any]]) -> dict[str, Any]:
    """Attributes that make a model take `losses()` for those of its weights' regularizers."""
    return {"_get_regularization_losses": losses}


def building_from(model: Any, batch: Any) -> dict[str, Any]:
    """Attributes that make `fit` and `evaluate` build from `batch`.

    Keras averages the replicas' first batches for that, which fails if they differ in size, and on
    several workers.
    """
    return {"_maybe_symbolic_build": lambda *args, **kwargs: build_training_state(model, batch)}


@contextmanager
def not_training(variables: Iterable[Any]) -> Iterator[None]:
    """Hides variables from a step that is traced in the block. Their layers act as in training."""
    with ExitStack() as stack:
        for variable in variables:
            stack.enter_context(overridden(variable, _trainable=False))
        yield


def compile_arguments(model: Any) -> dict[str, Any]:
    """What was passed to `compile`."""
    return dict(model._compile_config.config)


def all_layers(model: Any) -> list[Any]:
    """`model` and every layer in it, at any depth."""
    return list(model._flatten_layers())


def overrides(model: Any, name: str) -> bool:
    return getattr(type(model), name) is not getattr(keras.Model, name)


def build_shapes(model: Any) -> Any | None:
    """The shapes of the first argument that `model` was built for."""
    shapes = next(iter((model._build_shapes_dict or {}).values()), None)
    return shapes and keras.tree.map_shape_structure(tuple, shapes)


@contextmanager
def unfrozen(model: Any) -> Iterator[None]:
    """In the block, every layer is trainable."""
    journal = Journal()
    for layer in all_layers(model):
        for part in (layer, *layer._trainable_variables):
            journal.set(part, _trainable=True)
    try:
        yield
    finally:
        journal.undo()
