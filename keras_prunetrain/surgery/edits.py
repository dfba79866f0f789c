"""What happens to each variable, tensor, node and layer in one change of a model."""

from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.calls import Tensor
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.flatten import FlatGraph
from keras_prunetrain.graph.tracing.events import Op
from keras_prunetrain.internals.nodes import all_nodes, inputs_by_parameter
from keras_prunetrain.internals.resizing import Narrowing
from keras_prunetrain.internals.tracing import StandIn
from keras_prunetrain.policy.plan import Plan, Prunable

# For each axis of a variable that shrinks: its mask, and the groups that split it.
Axes = dict[int, tuple[np.ndarray, int]]


@dataclass
class Edits:
    """Each table is keyed by the `id` of a Keras object, and has that object with its change.

    Of graphs that share an object, the first one decides.

    Attributes:
        bypasses: An add's node: the operand that goes, and the offset that it leaves, if any.
        skips: A skipped layer's node: nothing more.
        resizes: The node that takes the images: their new height and width, and data format.
        scalings: The same in a model for any size: each side goes to the first number over the
            second.
        hollows: A layer: its channel axis if it ends its branch, else `None`.
        variables: A variable: its `Axes`.
        tensors: A symbolic tensor: its `Narrowing`.
        inputs: An operation: the `Narrowing` of each of its inputs, or `None`.
        arguments: An operation: new constructor arguments.
        constants: A node: new values for its constant arguments, by position.
    """

    bypasses: dict[int, tuple[Any, tuple[int, Any]]] = field(default_factory=dict)
    skips: dict[int, tuple[Any, None]] = field(default_factory=dict)
    resizes: dict[int, tuple[Any, tuple[int, int, str]]] = field(default_factory=dict)
    scalings: dict[int, tuple[Any, tuple[int, int, str]]] = field(default_factory=dict)
    hollows: dict[int, tuple[Any, int | None]] = field(default_factory=dict)
    variables: dict[int, tuple[Any, Axes]] = field(default_factory=dict)
    tensors: dict[int, tuple[Any, Narrowing]] = field(default_factory=dict)
    inputs: dict[int, tuple[Any, list[Narrowing | None]]] = field(default_factory=dict)
    arguments: dict[int, tuple[Any, dict[str, Any]]] = field(default_factory=dict)
    constants: dict[int, tuple[Any, dict[int, Any]]] = field(default_factory=dict)

    @classmethod
    def removing(cls, graph: Prunable, plan: Plan) -> "Edits":
        """The removal of the plan's branches and skipped layers, at the present widths."""
        edits = cls()
        for node in (graph.calls[index].node for index in plan.skips):
            edits.skips[id(node)] = node, None
        for cut in plan.cuts:
            branch = graph.branches[cut.key]
            add = branch.add
            if not branch.is_in_code:
                trailing = [1] * (len(add.outputs[0].size) - 1 - graph.lanes[add.outputs[0]].axis)
                offset = (
                    np.reshape(cut.constant, (-1, *trailing)).tolist() if cut.constant else None
                )
                edits.bypasses[id(add.node)] = add.node, (cut.operand, offset)
                continue
            for call in branch.calls:
                if call.weights and not isinstance(call.operation, Op):
                    axis = (
                        graph.lanes[call.outputs[0]].axis if call is branch.gate[0].call else None
                    )
                    edits.hollows[id(call.operation)] = call.operation, axis
        return edits

    @property
    def masks(self) -> dict[tuple[int, int], np.ndarray]:
        """By the `id` of a variable and its axis."""
        items = self.variables.items()
        return {(key, axis): mask for key, (_, axes) in items for axis, (mask, _) in axes.items()}

    def narrow(self, graph: ChannelGraph, keep: np.ndarray) -> None:
        """Adds what it takes to leave `graph` with the channels in `keep`."""
        changes: dict[Tensor, Narrowing] = {}
        for tensor, lane in graph.lanes.items():
            if not (mask := keep[lane.ids]).all():
                changes[tensor] = Narrowing(lane.axis, len(mask), int(mask.sum()))
        self.reshape(graph.flat, changes)
        for binding in graph.bindings:
            if not (mask := keep[binding.ids]).all():
                _, axes = self.variables.setdefault(id(binding.variable), (binding.variable, {}))
                axes.setdefault(binding.axis, (mask, binding.groups if binding.is_split else 1))
        for setting in graph.settings:
            if (mask := keep[setting.ids]).all():
                continue
            target, node, value = setting.target, setting.call.node, setting.value(mask)
            if isinstance(setting.key, str):
                self.arguments.setdefault(id(target), (target, {}))[1].setdefault(
                    setting.key, value
                )
            elif not isinstance(node, StandIn):
                self.constants.setdefault(id(node), (node, {}))[1].setdefault(setting.key, value)

    def reshape(self, flat: FlatGraph, changes: dict[Tensor, Narrowing]) -> None:
        """Adds those changes of shape, for the symbolic tensors and for what reads them."""
        for symbol, tensor in flat.symbols:
            if tensor in changes:
                self.tensors.setdefault(id(symbol), (symbol, changes[tensor]))
        for call in flat.calls:
            if not isinstance(call.operation, Op):
                inputs = [call.inputs[place] for place in inputs_by_parameter(call.node)]
                self._see(call.operation, inputs, call.outputs, changes)
        for scope in flat.scopes:
            self._see(scope.model, scope.inputs, scope.outputs, changes)

    def _see(
        self, operation: Any, inputs: list[Tensor], outputs: list[Tensor], changes: Any
    ) -> None:
        if any(tensor in changes for tensor in inputs + outputs):
            inner = [operation]
            if isinstance(operation, keras.layers.Bidirectional):
                inner += [operation.forward_layer, operation.backward_layer]
            if isinstance(operation, keras.layers.SpectralNormalization):
                inner.append(operation.layer)
            seen = [changes.get(x) for x in inputs]
            for each in inner:
                self.inputs.setdefault(id(each), (each, seen))
                if isinstance(each, keras.layers.RNN):  # Its cell takes one step at a time.
                    step = seen[0] and seen[0]._replace(axis=seen[0].axis - 1)
                    self.inputs.setdefault(id(each.cell), (each.cell, [step]))

    def add_unused_nodes(self, used: set[int]) -> None:
        """`layer.output` is that of its first call, which a Sequential model has left behind."""
        for operation, _ in self.inputs.values():
            nodes = all_nodes(operation)
            live = [node for node in nodes if any(id(x) in self.tensors for x in node.outputs)]
            for node in nodes if live else ():
                for output, stale in zip(live[0].outputs, node.outputs, strict=False):
                    if id(output) in self.tensors and id(stale) not in used:
                        self.tensors[id(stale)] = (stale, self.tensors[id(output)][1])
