"""Moving a graph into a model object that somebody else holds."""

from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf
from keras.src.models.functional import Functional, functional_like_constructor

from keras_prunetrain.internals.copying import map_nested

_FUNCTIONAL = (
    "_inputs_struct",
    "_outputs_struct",
    "_inputs",
    "_outputs",
    "_nodes",
    "_nodes_by_depth",
    "_operations",
    "_operations_by_depth",
)
_SEQUENTIAL = ("_functional", "_layers")


@dataclass(frozen=True, eq=False)
class Network:
    """A model's graph and layers, without its compiled state."""

    attributes: dict[str, Any]
    layers: tuple[Any, ...]
    inputs: Any
    outputs: Any

    @classmethod
    def of(cls, model: Any) -> "Network":
        sequential = isinstance(model, keras.Sequential)
        graph = model._functional if sequential else model
        attributes = {
            name: vars(model)[name] for name in (_SEQUENTIAL if sequential else _FUNCTIONAL)
        }
        return cls(attributes, tuple(graph.layers), graph.input, graph.output)

    def as_model(self) -> Any:
        return keras.Model(self.inputs, self.outputs)


def install(model: Any, network: Network) -> None:
    """Makes `model` run `network`. Its class, losses, metrics and history stay."""
    previous = Network.of(model)
    by_name = {layer.name: layer for layer in network.layers}
    replaced = {id(layer): by_name.get(layer.name) for layer in previous.layers}
    state = vars(model)
    store = model._tracker.config["layers"][1]

    # A subclass may hold layers of its graph as attributes.
    updates = {
        name: map_nested(lambda item: replaced.get(id(item), item), value)
        for name, value in state.items()
        if name not in network.attributes
        and value is not store
        and not name.startswith(("_self_", "_compiled_trainable", "_inbound", "_outbound"))
    }
    for name, value in {**updates, **network.attributes}.items():
        if value is not state[name]:
            state[name] = value
            if isinstance(value, tf.__internal__.tracking.Trackable):
                model._track_trackable(value, name=name, overwrite=True)

    others = [layer for layer in store if id(layer) not in replaced]
    store[:] = [*network.layers, *([] if isinstance(model, keras.Sequential) else others)]
    model._tracker.stored_ids["layers"] = {id(layer) for layer in store}
    if "_compiled_trainable_state" in state:
        model._compiled_trainable_state = {x: x.trainable for x in model._flatten_layers()}
    model.train_function = model.test_function = model.predict_function = None
    save_as_graph(model)


def take_class(model: Any, original: Any, copy_value: Any) -> None:
    """Gives a stock `model` the subclass of `original`, and copies of the attributes it added."""
    if type(original) in (Functional, keras.Sequential):
        return
    compiled_state = ("optimizer", "loss", "history", "_loss_tracker", "_eval_epoch_iterator")
    object.__setattr__(model, "__class__", type(original))
    for name, value in vars(original).items():
        inherited = name in vars(model) or name in compiled_state or name.startswith("_compile")
        if not inherited and not name.startswith("_self_"):
            setattr(model, name, copy_value(value))


def save_as_graph(model: Any) -> None:
    """Makes a subclass that saves its constructor's arguments save its graph instead.

    Loading would otherwise construct the dense network and fail on the pruned weights. The model
    keeps its methods, but presents itself to the serializer as the stock class.
    """
    kind = type(model)
    stock = keras.Sequential if isinstance(model, keras.Sequential) else Functional
    if kind.get_config is stock.get_config and (
        kind.__init__ is stock.__init__
        or (stock is Functional and functional_like_constructor(kind))
    ):
        return
    if kind.call is stock.call:
        members = {name: getattr(stock, name) for name in ("__init__", "__module__", "get_config")}
        object.__setattr__(model, "__class__", type(stock.__name__, (kind,), members))
