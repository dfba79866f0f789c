"""Reading and making the node graph of a Functional or Sequential model."""

import inspect
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import keras
from keras.src.models.functional import Functional

_NO_PARAMETERS = inspect.Signature()


def graph_of(model: Any) -> Any | None:
    """The Functional model that `model` runs, or `None` if it runs code of its own."""
    if isinstance(model, keras.Sequential):
        return model._functional if type(model).call is keras.Sequential.call else None
    if isinstance(model, Functional) and type(model).call is Functional.call:
        return model
    return None


def stored_graph(model: Any) -> Any | None:
    """Like `graph_of`, but also for a subclass whose `call` does more than run the graph."""
    if isinstance(model, keras.Sequential):
        return model._functional
    return model if isinstance(model, Functional) else None


def ordered_nodes(graph: Any) -> list[Any]:
    """Each call in `graph`, producers first, without the inputs."""
    by_depth = graph._nodes_by_depth
    return [
        node
        for depth in sorted(by_depth, reverse=True)
        for node in by_depth[depth]
        if not node.is_input
    ]


def node_arguments(node: Any, value_of: Callable[[Any], Any]) -> tuple[list[Any], dict[str, Any]]:
    """The arguments of a call, with each symbolic tensor replaced by `value_of(tensor)`."""
    args, kwargs = node.arguments.convert(
        lambda x: value_of(x) if isinstance(x, keras.KerasTensor) else x
    )
    return list(args), dict(kwargs)


@dataclass(frozen=True)
class Operand:
    """A tensor among a call's arguments, by its place in the node's `input_tensors`."""

    place: int


def placed_arguments(node: Any) -> tuple[list[Any], dict[str, Any]]:
    """The arguments of a call, with an `Operand` for each tensor.

    A tensor that is passed twice, as in `attention(x, x)`, has two places.
    """
    places = itertools.count()
    return node_arguments(node, lambda _: Operand(next(places)))


def run_again(graph: Any, inputs: Sequence[Any], call: Callable[..., Any]) -> list[Any]:
    """The outputs for other `inputs`, if each node gives `call(operation, *args, **kwargs)`."""
    tensors = dict(zip(map(id, graph.inputs), inputs, strict=True))
    for node in ordered_nodes(graph):
        args, kwargs = node_arguments(node, lambda x: tensors[id(x)])
        outputs = keras.tree.flatten(call(node.operation, *args, **kwargs))
        tensors.update(zip(map(id, node.outputs), outputs, strict=True))
    return [tensors[id(x)] for x in graph.outputs]


def producer(tensor: Any) -> Any:
    """The layer or operation that made a symbolic tensor."""
    return tensor._keras_history.operation


def is_stock(kind: type) -> bool:
    return kind.__module__.startswith("keras.")


def operation_key(operation: Any) -> type | str:
    """A layer's class, or a name like `"ops.Add"`: Keras doesn't export those classes."""
    kind = type(operation)
    if kind.__module__.startswith("keras_prunetrain.graph."):
        return str(operation.key)
    if kind.__module__.startswith("keras.src.applications."):
        return f"applications.{kind.__name__}"
    is_op = kind.__module__.startswith(("keras.src.ops.", "keras.src.activations."))
    return f"ops.{kind.__name__}" if is_op else kind


def all_nodes(operation: Any) -> list[Any]:
    """Every symbolic call that was ever made of `operation`, in whichever model."""
    return list(operation._inbound_nodes)


@contextmanager
def deep_recursion(frames: int) -> Iterator[None]:
    """Keras walks a graph recursively, one frame for each layer."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + frames)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def assemble(original: Any, inputs: list[Any], outputs: list[Any], operations: list[Any]) -> Any:
    """A stock model with the name, kind and input and output structure of `original`."""
    graph = stored_graph(original)
    assert graph is not None
    with deep_recursion(len(operations)):
        if isinstance(original, keras.Sequential):
            # The other operations compute masks, and the layers add them again.
            layers = [x for x in operations if isinstance(x, keras.Layer)]
            model = keras.Sequential([producer(inputs[0]), *layers], name=original.name)
        else:
            model = Functional(
                keras.tree.pack_sequence_as(graph.input, inputs),
                keras.tree.pack_sequence_as(graph.output, outputs),
                name=original.name,
            )
    # Written directly: the setters would pass these down to every layer.
    for name in ("_trainable", "_dtype_policy", "activity_regularizer", "autocast"):
        vars(model)[name] = vars(original)[name]
    return model


def inputs_by_parameter(node: Any) -> list[int]:
    """The places of a node's inputs in the order of `call`'s parameters, as `build` has them."""
    places = list(range(len(node.input_tensors)))
    args, kwargs = placed_arguments(node)
    names = list(getattr(node.operation, "_call_signature", _NO_PARAMETERS).parameters)
    if len(places) < 2 or not kwargs:
        return places
    named = [kwargs[name] for name in names if name in kwargs]
    ordered = [x.place for x in keras.tree.flatten([args, named]) if isinstance(x, Operand)]
    return ordered if len(ordered) == len(places) else places
