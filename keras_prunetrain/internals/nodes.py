"""Reading and making the node graph of a Functional or Sequential model."""

import sys
from collections.abc import Callable
from typing import Any

import keras
from keras.src.models.functional import Functional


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


def producer(tensor: Any) -> Any:
    """The layer or operation that made a symbolic tensor."""
    return tensor._keras_history.operation


def operation_key(operation: Any) -> type | str:
    """A layer's class, or a name like `"ops.Add"`: Keras doesn't export those classes."""
    kind = type(operation)
    is_op = kind.__module__.startswith(("keras.src.ops.", "keras.src.activations."))
    return f"ops.{kind.__name__}" if is_op else kind


def assemble(original: Any, inputs: list[Any], outputs: list[Any], operations: list[Any]) -> Any:
    """A stock model with the name, kind and input and output structure of `original`."""
    graph = stored_graph(original)
    assert graph is not None
    limit = sys.getrecursionlimit()
    # Keras walks a new graph recursively, one frame for each layer.
    sys.setrecursionlimit(limit + len(operations))
    try:
        if isinstance(original, keras.Sequential):
            model = keras.Sequential([producer(inputs[0]), *operations], name=original.name)
        else:
            model = Functional(
                keras.tree.pack_sequence_as(graph.input, inputs),
                keras.tree.pack_sequence_as(graph.output, outputs),
                name=original.name,
            )
    finally:
        sys.setrecursionlimit(limit)
    # Written directly: the setters would pass these down to every layer.
    for name in ("_trainable", "_dtype_policy", "activity_regularizer", "autocast"):
        vars(model)[name] = vars(original)[name]
    return model
