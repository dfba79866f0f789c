"""The edits that make a model shrink its images itself, before its first convolution."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from keras_prunetrain.graph.flatten import FlatGraph
from keras_prunetrain.graph.stem import Size, Stem
from keras_prunetrain.internals.nodes import all_nodes
from keras_prunetrain.internals.resizing import Narrowing
from keras_prunetrain.surgery.edits import Edits
from keras_prunetrain.surgery.handles import side_graphs


def _suits_handles(flat: FlatGraph, stem: Stem, handles: list[Any]) -> bool:
    """Whether every other model on these layers would go on working as it does."""
    if len({node.input_tensors[0].shape[1:] for node in all_nodes(stem.node.operation)}) > 1:
        return False
    ours = {id(call.operation) for call in flat.calls}
    for side in side_graphs(handles, flat.model):
        for call in side.calls:
            has_maps = any(len(tensor.size) > 2 for tensor in call.inputs)
            is_pooling = type(call.operation).__name__.startswith("Global")
            is_after = any(x.producer and id(x.producer.operation) in ours for x in call.inputs)
            if has_maps and is_after and not is_pooling and id(call.operation) not in ours:
                return False
    return True


def resizing_edits(flat: FlatGraph, stem: Stem, size: Size, handles: list[Any]) -> Iterator[Edits]:
    """Each must be made before the next is asked for."""
    if not _suits_handles(flat, stem, handles):
        raise ValueError("Another model on the same layers needs the maps at their present size.")
    if stem.is_fixed:
        yield Edits(resizes={id(stem.node): (stem.node, (*size, stem.data_format))})
    else:
        ratio = Fraction(min(size), min(stem.size)).as_integer_ratio()
        yield Edits(scalings={id(stem.node): (stem.node, (*ratio, stem.data_format))})
    flat = FlatGraph(flat.model, [tensor.size for tensor in flat.inputs])
    for axis in (1, 2, 3):
        changes = {
            tensor: Narrowing(axis, symbol.shape[axis], tensor.size[axis], is_spatial=True)
            for symbol, tensor in flat.symbols
            if symbol.ndim > axis and symbol.shape[axis] not in (None, tensor.size[axis])
        }
        if changes:
            (edits := Edits()).reshape(flat, changes)
            yield edits
