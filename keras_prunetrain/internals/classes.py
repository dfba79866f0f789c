"""What a model's class decides: how it is saved, and how it takes weights."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import keras
from keras.src.models.functional import Functional, functional_like_constructor

# Where a model keeps its `Architecture`.
OWNER = "_prunetrain_architecture"
# Where it keeps the optimizers that its `train_step` uses.
USED = "_prunetrain_optimizers"
# A copy of the model takes neither.
OWN_NOTES = (OWNER, USED)


def take_class(model: Any, original: Any, copy_value: Any) -> None:
    """Gives a stock `model` the subclass of `original`, and copies of the attributes it added."""
    if type(original) in (Functional, keras.Sequential):
        return
    skipped = ("optimizer", "loss", "history", "_loss_tracker", "_eval_epoch_iterator", *OWN_NOTES)
    object.__setattr__(model, "__class__", type(original))
    for name, value in vars(original).items():
        inherited = name in vars(model) or name in skipped or name.startswith("_compile")
        if not inherited and not name.startswith("_self_"):
            setattr(model, name, copy_value(value))


def saves_arguments(model: Any) -> bool:
    """Whether it is a Functional or Sequential subclass that its own constructor would load."""
    kind = type(model)
    stock = keras.Sequential if isinstance(model, keras.Sequential) else Functional
    if not isinstance(model, stock):
        return False
    is_plain = kind.__init__ is stock.__init__
    is_plain = is_plain or (stock is Functional and functional_like_constructor(kind))
    return kind.get_config is not stock.get_config or not is_plain


def save_as_graph(model: Any) -> None:
    """Makes a subclass that saves its constructor's arguments save its graph instead.

    Loading would otherwise construct the dense network and fail on the pruned weights. The model
    keeps its methods, but presents itself to the serializer as the stock class.
    """
    kind = type(model)
    stock = keras.Sequential if isinstance(model, keras.Sequential) else Functional
    if saves_arguments(model) and kind.call is stock.call:
        members = {name: getattr(stock, name) for name in ("__init__", "__module__", "get_config")}
        object.__setattr__(model, "__class__", type(stock.__name__, (kind,), members))


@functools.cache
def route(name: str, handler: Callable[..., Any]) -> None:
    """Sends a method of `keras.Model` through `handler`, for the models that have an owner.

    The handler gets the model, its bound stock method and the arguments. Keras has no hook that
    runs before it checks the shapes of incoming weights.
    """
    stock = getattr(keras.Model, name)

    @functools.wraps(stock)
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        if OWNER not in vars(self):
            return stock(self, *args, **kwargs)
        return handler(self, functools.partial(stock, self), *args, **kwargs)

    setattr(keras.Model, name, method)


@functools.cache
def route_serialization(handler: Callable[[Any, Any], Any]) -> None:
    """Sends `serialize_keras_object` through `handler`, with the object and the stock function.

    A class decides its own config, so this is the only place to save an instance otherwise.
    """
    stock = keras.saving.serialize_keras_object

    @functools.wraps(stock)
    def serialize(obj: Any) -> Any:
        return handler(obj, stock)

    for name, module in list(sys.modules.items()):
        if (
            name.partition(".")[0] == "keras"
            and vars(module).get("serialize_keras_object") is stock
        ):
            vars(module).update(serialize_keras_object=serialize)
