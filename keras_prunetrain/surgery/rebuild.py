"""The one rebuild path: a model and a plan give a smaller model of stock layers."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import keras
import numpy as np

from keras_prunetrain.internals import nodes
from keras_prunetrain.internals.copying import Copier, inherit, twin
from keras_prunetrain.internals.graft import Network, save_as_graph, take_class
from keras_prunetrain.internals.trainer import overridden
from keras_prunetrain.sparsity.plan import Plan, Prunable
from keras_prunetrain.surgery.edits import Edits
from keras_prunetrain.surgery.layers import offset_layer, remake


class Rebuild:
    """Builds the smaller model. The original is only read.

    Args:
        graph: The channel graph of the model.
        plan: What to remove.
        share: Whether layers that don't change keep their variables, rather than get copies.

    Attributes:
        model: The new, uncompiled model, as a stock Functional or Sequential.
        successors: By the `id` of each surviving variable: its successor, and the function that
            cuts an array of the old shape to the new one.
        copy: Maps a layer or variable of the original to its counterpart.
    """

    def __init__(self, graph: Prunable, plan: Plan, share: bool) -> None:
        self._edits = Edits(graph, plan)
        self._share = share
        self.copy = Copier(lambda model: self._nested(model, None))
        self._made = self.copy.copies
        self.model = self._graph(graph.model, None)
        present = {id(variable) for variable in self.model.variables}
        self.successors: dict[int, tuple[Any, Callable[[np.ndarray], np.ndarray]]] = {}
        inside = {id(v) for layer in Network.of(graph.model).layers for v in layer.variables}
        for variable in graph.model.variables:
            successor = self._made.get(id(variable), variable)
            if id(variable) not in inside:  # A subclass may have variables of its own.
                successor = variable if share else self.copy(variable)
            elif id(successor) not in present:
                continue
            self.successors[id(variable)] = (successor, self._edits.cutter(variable))

    def _graph(self, model: Any, shapes: list[dict[int, int]] | None) -> Any:
        """Calls everything in `model` again. `shapes` has each input's changed axes."""
        graph: Any = nodes.stored_graph(model)
        tensors = {}
        for index, old in enumerate(graph.inputs):
            changed = shapes[index] if shapes else {}
            shape = tuple(changed.get(axis, size) for axis, size in enumerate(old.shape))
            config = {**nodes.producer(old).get_config(), "batch_shape": shape}
            tensors[id(old)] = keras.layers.InputLayer.from_config(config).output
        inputs = list(tensors.values())
        operations = []
        for node in self._needed(graph):
            if id(node) in self._edits.cuts:
                outputs = self._bypass(node, tensors)
            else:
                outputs = self._call(node, tensors)
            tensors.update(zip(map(id, node.outputs), keras.tree.flatten(outputs), strict=True))
            operations.append(self._made.get(id(node.operation)))
        return nodes.assemble(model, inputs, [tensors[id(x)] for x in graph.outputs], operations)

    def _needed(self, graph: Any) -> list[Any]:
        wanted, needed = set(map(id, graph.outputs)), []
        for node in reversed(nodes.ordered_nodes(graph)):
            if not wanted.isdisjoint(map(id, node.outputs)):
                needed.append(node)
                wanted.update(map(id, self._operands(node)))
        return needed[::-1]

    def _operands(self, node: Any) -> list[Any]:
        cut, _ = self._edits.cuts.get(id(node), (None, None))
        return [x for operand, x in enumerate(node.input_tensors) if operand != cut]

    def _bypass(self, node: Any, tensors: dict[int, Any]) -> Any:
        rest = [tensors[id(x)] for x in self._operands(node)]
        name, offset = node.operation.name, self._edits.cuts[id(node)][1]
        is_layer = isinstance(node.operation, keras.Layer)
        dtype = node.operation.dtype_policy.name if is_layer else node.outputs[0].dtype
        if len(rest) == 1:
            return offset_layer(name, offset, dtype)(rest[0])
        if offset is None:
            return keras.layers.Add(name=name, dtype=dtype)(rest)
        shifted = offset_layer(f"{name}_offset{len(rest)}", offset, dtype)(rest[0])
        return keras.layers.Add(name=name, dtype=dtype)([shifted, *rest[1:]])

    def _call(self, node: Any, tensors: dict[int, Any]) -> Any:
        old = node.operation
        args, kwargs = nodes.node_arguments(node, lambda x: tensors[id(x)])
        for position, value in self._edits.constants.get(id(node), {}).items():
            args[position] = value
        if id(old) in self._made:
            return self._made[id(old)](*args, **kwargs)
        if id(old) not in self._edits.touched:
            new = twin(old) if self._share else self.copy(old)
        elif nodes.graph_of(old) is not None:
            new = self._nested(old, [_changed_axes(x, tensors[id(x)]) for x in node.input_tensors])
        else:
            new = self._made[id(old)] = remake(old, self._edits.configs.get(id(old), {}))
            with ExitStack() as stack:
                # Random initial values would only be overwritten, and can be slow to draw.
                for name in ("kernel_initializer", "depthwise_initializer"):
                    if hasattr(new, name):
                        stack.enter_context(overridden(new, **{name: "zeros"}))
                outputs = new(*args, **kwargs)
            self._transplant(old, new)
            return outputs
        self._made[id(old)] = new
        return new(*args, **kwargs)

    def _nested(self, model: Any, shapes: list[dict[int, int]] | None) -> Any:
        new = self._made[id(model)] = self._graph(model, shapes)
        take_class(new, model, self.copy)
        if shapes is not None:
            save_as_graph(new)
        return new

    def _transplant(self, old: Any, new: Any) -> None:
        if not isinstance(old, keras.Layer):
            return
        for source, target in zip(old.variables, new.variables, strict=True):
            target.assign(self._edits.cutter(source)(source.numpy()))
            inherit(target, source)
            self._made[id(source)] = target
        if isinstance(new, keras.layers.Normalization):
            new.finalize_state()


def _changed_axes(old: Any, new: Any) -> dict[int, int]:
    sizes = enumerate(zip(old.shape, new.shape, strict=True))
    return {axis: after for axis, (before, after) in sizes if axis and after != before}
