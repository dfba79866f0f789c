"""Calling a model's layers again, with some of them replaced."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import keras

from keras_prunetrain.internals import nodes
from keras_prunetrain.internals.copying import twin


def rewire(model: Any, replacements: Mapping[int, Callable[[Any], Any]]) -> Any:
    """A Functional model that shares `model`'s layers, but for `replacements`, keyed by `id`."""
    graph: Any = nodes.stored_graph(model)
    inputs = [keras.Input(batch_shape=x.shape, dtype=x.dtype, name=x.name) for x in graph.inputs]
    operations = [node.operation for node in nodes.ordered_nodes(graph)]
    twins = {id(operation): twin(operation) for operation in operations}

    def call(operation: Any, /, *args: Any, **kwargs: Any) -> Any:
        key = id(operation)
        return replacements[key](args[0]) if key in replacements else twins[key](*args, **kwargs)

    return nodes.assemble(graph, inputs, nodes.run_again(graph, inputs, call), operations)


def convolutions_with_norms(
    model: Any, kinds: tuple[type, ...] = (keras.layers.Conv2D,)
) -> list[tuple[Any, Any | None]]:
    """Each plain top-level convolution, and the batch norm, if any, that alone takes its output."""
    graph: Any = nodes.stored_graph(model)
    calls = nodes.ordered_nodes(graph)
    uses = Counter(id(node.operation) for node in calls)
    readers = Counter(map(id, [*(x for node in calls for x in node.input_tensors), *graph.outputs]))
    simple = [
        node
        for node in calls
        if uses[id(node.operation)] == 1
        and all(v is None for v in nodes.node_arguments(node, lambda x: x)[1].values())
    ]
    norms = {
        id(node.input_tensors[0]): node.operation
        for node in simple
        if type(node.operation) is keras.layers.BatchNormalization
        and node.operation.axis in (-1, 3)
        and readers[id(node.input_tensors[0])] == 1
    }
    return [
        (layer, norms.get(id(node.outputs[0])))
        for node in simple
        if type(layer := node.operation) in kinds
        and layer.data_format == "channels_last"
        and layer.activation is keras.activations.linear
        and getattr(layer, "groups", 1) == 1
    ]


def build_with(layer: Any, x: Any, weights: list[Any]) -> Any:
    """Calls a new `layer` on `x`, and gives it `weights`."""
    outputs = layer(x)
    layer.set_weights(weights)
    return outputs
