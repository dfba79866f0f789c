"""The one path to a smaller network: the same objects, changed in place."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.kinds import RULES
from keras_prunetrain.internals import resizing, rewiring
from keras_prunetrain.internals.hollowing import hollow
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.nodes import (
    all_nodes,
    is_stock,
    node_arguments,
    ordered_nodes,
    stored_graph,
)
from keras_prunetrain.internals.optimizers import Move
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.surgery.cutter import Cutter
from keras_prunetrain.surgery.edits import Edits
from keras_prunetrain.surgery.handles import by_axis, linked, side_graphs
from keras_prunetrain.surgery.history import recording
from keras_prunetrain.surgery.layers import (
    any_shape,
    offset_layer,
    passing_layer,
    remake,
    resizing_layer,
    scaled_images,
)
from keras_prunetrain.surgery.scripts import Script, read_script, symbols_in, write_script


class Shrinking:
    """Makes edits to a model, and remembers the way back.

    It keeps no values of the variables that it cut, so it holds little memory.

    Args:
        model: The model, or a layer that is being loaded.
        steps: Each `Edits` is made before the next is asked for. Only the last may cut variables.
        handles: Other models that share its layers.
        journal: Gets every write, so that undoing it restores the model exactly.

    Attributes:
        moves: For optimizers, what became of each variable that shrank, by its `id`.
        scripts: What was done.
    """

    def __init__(
        self, model: Any, steps: Iterator[Edits], handles: list[Any], journal: Journal
    ) -> None:
        self._model, self._structure = model, Journal()
        self._rewired: set[int] = set()
        self._cutters: dict[int, tuple[Any, Cutter]] = {}
        self.moves: dict[int, Move] = {}
        self.scripts: list[Script] = []
        try:
            for edits in steps:
                self.scripts.append(write_script(edits, model))
                with recording(edits, [model, *handles], self._structure):
                    self._apply(edits, handles, journal)
        finally:
            journal.absorb(self._structure)

    @classmethod
    def by_plan(
        cls, graph: Prunable, plan: Plan, handles: list[Any], journal: Journal
    ) -> "Shrinking":
        def steps() -> Iterator[Edits]:
            model, keep, edits = graph.model, plan.keep(graph), Edits()
            # Branches go first, at the old widths; their constants then shrink like any other.
            if is_shallower := bool(plan.cuts or plan.skips):
                yield Edits.removing(graph, plan)
            present = set(map(id, model.variables))
            masks = {key: keep[ids] for key, ids in by_axis(graph).items() if key[0] in present}
            left = ChannelGraph(model, restrictions=graph.restrictions) if is_shallower else graph
            edits.narrow(left, _survivors(left, masks) if is_shallower else keep)
            yield _with_handles(edits, model, handles, masks)

        return cls(graph.model, steps(), handles, journal)

    @classmethod
    def by_edits(
        cls, model: Any, every: Iterator[Edits], handles: list[Any], journal: Journal
    ) -> "Shrinking":
        steps = (_with_handles(edits, model, handles, edits.masks) for edits in every)
        return cls(model, steps, handles, journal)

    @classmethod
    def by_scripts(
        cls, model: Any, scripts: Sequence[Script], handles: list[Any], journal: Journal
    ) -> "Shrinking":
        every = (read_script(script, model) for script in scripts)
        return cls.by_edits(model, every, handles, journal)

    @property
    def cutters(self) -> dict[int, Cutter]:
        return {key: cutter for key, (_, cutter) in self._cutters.items()}

    def _apply(self, edits: Edits, handles: list[Any], journal: Journal) -> None:
        model, structure = self._model, self._structure
        for layer, axis in edits.hollows.values():
            hollow(layer, axis, structure)
        for node, (operand, offset) in edits.bypasses.values():
            self._bypass(node, operand, offset)
        for node, _ in edits.skips.values():
            self._skip(node, handles)
        inserted = [(x, resizing_layer(x.operation, *own)) for x, own in edits.resizes.values()]
        inserted += [(x, partial(scaled_images, *own)) for x, own in edits.scalings.values()]
        for node, layer in inserted:
            for each in all_nodes(node.operation):  # Also those of handles, and former ones.
                self._rewired.add(id(each))
                rewiring.insert_before(each, layer, structure)
        if edits.bypasses or edits.skips or inserted:
            self._remap(handles, structure)

        for key, (variable, axes) in edits.variables.items():
            self._cutters[key] = variable, (cutter := Cutter.of(variable, axes))
            self.moves[key] = Move.of(variable, cutter.carry)
            resizing.give_value(variable, cutter.cut(variable.numpy()), journal)
        for tensor, change in edits.tensors.values():
            resizing.narrow_tensor(tensor, change, structure)
        for node, values in edits.constants.values():
            args, kwargs = node_arguments(node, lambda x: x)
            args = [values.get(position, value) for position, value in enumerate(args)]
            rewiring.set_arguments(node, args, kwargs, structure)
        for key, (operation, _) in (edits.inputs | edits.arguments).items():
            changes = edits.inputs.get(key, (None, []))[1]
            self._resize(operation, changes, edits.arguments.get(key, (None, {}))[1])
        for handle in {id(x): x for x in [*handles, *_graphs_in(model)]}.values():
            if id(handle) not in edits.inputs and stored_graph(handle) is not None:
                changes = [edits.tensors.get(id(x), (x, None))[1] for x in handle.inputs]
                resizing.narrow_inputs(handle, changes, structure)

    def _bypass(self, node: Any, operand: int, offset: list[Any] | None) -> None:
        self._rewired.add(id(node))
        add, name = node.operation, node.operation.name
        rest = [x for place, x in enumerate(node.input_tensors) if place != operand]
        dtype = add.dtype_policy.name if isinstance(add, keras.Layer) else node.outputs[0].dtype
        if len(rest) == 1:
            rewiring.substitute(node, offset_layer(name, offset, dtype), rest[0], self._structure)
            return
        if offset is not None:
            rest[0] = offset_layer(f"{name}_offset{len(rest)}", offset, dtype)(rest[0])
        rewiring.substitute(node, keras.layers.Add(name=name, dtype=dtype), rest, self._structure)

    def _skip(self, own: Any, handles: list[Any]) -> None:
        """Also where a handle has called the same layer anew, so that their widths stay equal."""
        old, new = own.operation, passing_layer(own.operation)
        graphs = filter(None, map(stored_graph, handles))
        for node in [own, *(node for graph in graphs for node in ordered_nodes(graph))]:
            if node.operation is old:
                self._rewired.add(id(node))
                rewiring.substitute(node, new, node.input_tensors[0], self._structure)

    def _remap(self, handles: list[Any], journal: Journal) -> None:
        for model in {id(x): x for x in [*all_layers(self._model), *handles]}.values():
            graph = stored_graph(model)
            if graph is not None and not self._rewired.isdisjoint(map(id, ordered_nodes(graph))):
                rewiring.remap(graph, journal)
                if graph is not model:
                    rewiring.restack(model, journal)

    def _resize(self, operation: Any, changes: list[Any], arguments: dict[str, Any]) -> None:
        journal, kind = self._structure, type(operation)
        if isinstance(operation, keras.Layer):
            resizing.narrow_inputs(operation, changes, journal)
            for name, value in list(vars(operation).items()):
                if name.endswith("_initializer") and (plain := any_shape(value)) is not value:
                    journal.set(operation, **{name: plain})
        if kind is keras.layers.Normalization or (kind in RULES and not is_stock(kind)):
            # It may have derived anything from its widths, so a new one works that out again.
            donor = remake(operation, arguments)
            keras.Layer.build_from_config(donor, keras.Layer.get_build_config(operation))
            resizing.adopt_state(operation, donor, journal)
        elif arguments:
            resizing.set_arguments(operation, arguments, journal)
        if isinstance(operation, keras.layers.SpectralNormalization):
            journal.set(operation, kernel_shape=operation.kernel.shape)
        if isinstance(operation, keras.layers.Normalization):
            resizing.refresh_statistics(operation, journal)

    def revert(self, handles: list[Any], journal: Journal) -> dict[int, Move]:
        """Brings back what was removed, with zeros for the channels' weights."""
        moves = {key: Move.of(v, cutter.carry_back) for key, (v, cutter) in self._cutters.items()}
        for variable, cutter in self._cutters.values():
            value = variable.numpy()
            value = cutter.carry_back(value, np.zeros(cutter.shape, value.dtype))
            resizing.give_value(variable, value, journal)
        journal.revert(self._structure)
        self._remap(handles, journal)  # For handles that were made since.
        return moves


def _graphs_in(model: Any) -> list[Any]:
    return [graph for layer in all_layers(model) if (graph := stored_graph(layer)) is not None]


def _with_handles(edits: Edits, model: Any, handles: list[Any], masks: Any) -> Edits:
    used = symbols_in(model)
    for side in side_graphs(handles, model) if edits.variables else ():
        edits.narrow(side, _survivors(side, masks))
        used |= {id(symbol) for symbol, _ in side.flat.symbols}
    edits.add_unused_nodes(used)
    return edits


def _survivors(graph: ChannelGraph, masks: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
    """For each channel of `graph`, whether it stays, going by the weights that it is on."""
    ids, stays = linked(graph, masks)
    keep = np.ones(graph.size, bool)
    keep[ids[stays == 0]] = False
    if (keep[ids] != stays).any() or (graph.pinned & ~keep).any():
        raise ValueError(
            f"'{graph.model.name}' shares the layers, and needs channels that would go"
        )
    return keep
