"""Copies of a model that share nothing with it."""

from typing import Any

import keras

from keras_prunetrain.graph.example import example_for, remember_example
from keras_prunetrain.internals.classes import take_class
from keras_prunetrain.internals.copying import Copier, copy_optimizer
from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.resizing import own_storage
from keras_prunetrain.internals.trainer import compile_arguments, leave_strategy


def copy_model(model: Any) -> Any:
    """An uncompiled model with the layers and the values of `model`."""
    copier = Copier()
    copy = copier.model(model)
    separate(copier, copy)
    return copy


def separate(copier: Copier, copy: keras.Model) -> None:
    """Gives each variable of `copy` that still has its original's storage its own."""
    present = set(map(id, copy.variables))
    for original, variable in copier.variables:
        if id(variable) in present and variable.value is original.value:
            own_storage(variable, original.numpy())


def scoring_copy(model: Any, optimizer: Any = None) -> Any:
    """A copy outside any strategy, with metrics of its own. It can train only with `optimizer`.

    It takes data that is preprocessed already.
    """
    copier = Copier()
    copier.copies.update({id(metric): _fresh_metric(metric) for metric in model.metrics})
    copy = compiled_copy(model, copier, optimizer=optimizer)[0]
    separate(copier, copy)
    leave_strategy(copy)
    if hasattr(copy, "preprocess_samples"):
        copy.preprocessor = None
    return copy


def compiled_copy(model: Any, copier: Copier, **changes: Any) -> tuple[Any, list[Any]]:
    """Also returns the copy's optimizers, which share their slots until they are retargeted.

    `changes` replace arguments of `compile`.
    """
    trains = "optimizer" not in changes
    for item in keras.tree.flatten([v for k, v in vars(model).items() if k[:1] != "_"]):
        if isinstance(item, keras.Optimizer) and trains:
            copier.copies.setdefault(id(item), copy_optimizer(item))
        elif isinstance(item, keras.Metric):
            copier.copies.setdefault(id(item), _fresh_metric(item))
    copy = copier.model(model)
    if model.compiled:
        arguments = keras.tree.map_structure(_fresh_metric, compile_arguments(model))
        keras.Model.compile(copy, **{**arguments, "optimizer": copier(model.optimizer), **changes})
    if graph_of(model) is not None:
        take_class(copy, model, copier)
    remember_example(copy, example_for(model))
    return copy, [x for x in copier.copies.values() if isinstance(x, keras.Optimizer)]


def _fresh_metric(value: Any) -> Any:
    """Metrics hold running totals, which two models must not share."""
    if not isinstance(value, keras.Metric):
        return value
    try:
        return type(value).from_config(value.get_config())
    except (NotImplementedError, TypeError, ValueError):  # Each `fit` resets it anyway.
        return value
