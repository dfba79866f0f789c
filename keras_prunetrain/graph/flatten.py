"""A model as one flat list of calls, with nested models opened up."""

from dataclasses import dataclass, field
from typing import Any

import keras

from keras_prunetrain.internals.nodes import graph_of, node_arguments, ordered_nodes

# Costs need numbers, so a spatial size that the model leaves open counts as this.
ASSUMED_SIZE = 224


@dataclass(eq=False)
class Tensor:
    """A value in the graph. `size` is its shape for one example, with nothing left unknown."""

    size: tuple[int, ...]
    dtype: str
    producer: "Call | None" = None


@dataclass(eq=False)
class Scope:
    """One call of a nested model."""

    model: Any
    name: str
    inputs: list[Tensor]


@dataclass(eq=False)
class Call:
    """One call of a layer or of a `keras.ops` function."""

    index: int
    name: str
    node: Any
    scopes: tuple[Scope, ...]
    inputs: list[Tensor]
    outputs: list[Tensor] = field(default_factory=list)

    @property
    def operation(self) -> Any:
        return self.node.operation

    @property
    def weights(self) -> list[Any]:
        return getattr(self.operation, "weights", [])


def require_graph(model: Any) -> None:
    """Raises unless `model` is made of layers that can be found and called again."""
    if not isinstance(model, keras.Model):
        raise TypeError(f"Expected a Functional or Sequential Keras model. Received: {model!r}")
    if graph_of(model) is not None:
        return
    if type(model) is keras.Sequential and not model.built:
        raise ValueError(
            f"The Sequential model '{model.name}' has no input shape yet. Start it with "
            "`keras.Input(shape)`, or call `model.build(batch_shape)`."
        )
    raise ValueError(
        f"Can't prune '{model.name}': a subclassed model with its own `call` has no graph to "
        "rebuild. Write it as a Functional model, for instance `inputs = keras.Input(shape); "
        "model = keras.Model(inputs, model.call(inputs))`, and compile that. A Functional model "
        f"may have its own `train_step`. Received: a {type(model).__name__}"
    )


class FlatGraph:
    """The calls of `model`, producers first.

    Args:
        model: A Functional or Sequential model.
        input_shapes: Shapes of real inputs, to fill in sizes that the model leaves open.
    """

    def __init__(self, model: Any, input_shapes: list[tuple[int, ...]] | None = None) -> None:
        require_graph(model)
        self.calls: list[Call] = []
        self.scopes: list[Scope] = []
        shapes = [x.shape for x in model.inputs]
        if input_shapes is not None and list(map(len, input_shapes)) == list(map(len, shapes)):
            shapes = [
                tuple(known or seen for known, seen in zip(shape, real, strict=True))
                for shape, real in zip(shapes, input_shapes, strict=True)
            ]
        self.inputs = [
            Tensor(_size(shape, ASSUMED_SIZE), x.dtype)
            for shape, x in zip(shapes, model.inputs, strict=True)
        ]
        self.outputs = self._open(graph_of(model), self.inputs, ())

    def _open(self, graph: Any, inputs: list[Tensor], scopes: tuple[Scope, ...]) -> list[Tensor]:
        tensors = {id(x): tensor for x, tensor in zip(graph.inputs, inputs, strict=True)}
        prefix = f"{scopes[-1].name}/" if scopes else ""
        for node in ordered_nodes(graph):
            operands = [tensors[id(x)] for x in node.input_tensors]
            name = prefix + node.operation.name
            inner = graph_of(node.operation)
            if inner is not None and _fits(inner, node):
                self.scopes.append(Scope(node.operation, name, operands))
                outputs = self._open(inner, operands, (*scopes, self.scopes[-1]))
            else:
                call = Call(len(self.calls), name, node, scopes, operands)
                self.calls.append(call)
                outputs = call.outputs = [
                    Tensor(_size(x.shape, 1), x.dtype, call) for x in _outputs(node, tensors)
                ]
            tensors.update(zip(map(id, node.outputs), outputs, strict=True))
        return [tensors[id(x)] for x in graph.outputs]


def _fits(graph: Any, node: Any) -> bool:
    """Whether a nested model's inputs are the call's tensors, in order and as they are."""
    args, _ = node_arguments(node, lambda x: x)
    if not args or isinstance(args[0], dict) != isinstance(graph.input, dict):
        return False
    return [x.ndim for x in graph.inputs] == [x.ndim for x in node.input_tensors]


def _outputs(node: Any, tensors: dict[int, Tensor]) -> list[Any]:
    """The node's outputs, with the shapes that they have for our input sizes."""
    if all(None not in x.shape[1:] for x in node.input_tensors):
        return node.outputs
    args, kwargs = node_arguments(
        node, lambda x: keras.KerasTensor((None, *tensors[id(x)].size[1:]), x.dtype)
    )
    try:
        outputs = keras.tree.flatten(node.operation.compute_output_spec(*args, **kwargs))
    except Exception:  # The assumed size needn't suit every layer; only the cost depends on it.
        return node.outputs
    return outputs if len(outputs) == len(node.outputs) else node.outputs


def _size(shape: tuple[int | None, ...], unknown: int) -> tuple[int, ...]:
    return (1, *(unknown if d is None else d for d in shape[1:]))[: len(shape)]
