"""Rules for embeddings and recurrent layers."""

import math
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.rules.pointwise import is_elementwise
from keras_prunetrain.graph.site import Site, Unfollowable

RECURRENT = tuple(
    getattr(keras.layers, name)
    for name in ("ConvLSTM1D", "ConvLSTM2D", "ConvLSTM3D", "GRU", "LSTM", "SimpleRNN")
)


def embedding(site: Site) -> None:
    layer = site.layer
    if any(variable is not layer.embeddings for variable in layer.weights):
        raise Unfollowable("has extra weights (LoRA or quantization)")
    site.pin_operands([0], "uses them as indices")
    ids = site.fresh(layer.output_dim)
    site.weight(layer.embeddings, 1, ids, "writes")
    site.setting("output_dim", ids)
    site.output(-1, ids)


def recurrent(site: Site) -> None:
    """A unit is a channel. The two directions of a pair keep the same ones, as Keras needs."""
    layer = site.layer
    is_pair = isinstance(layer, keras.layers.Bidirectional)
    members = [layer.forward_layer, layer.backward_layer] if is_pair else [layer]
    if any(type(member) not in RECURRENT for member in members if is_pair):
        raise Unfollowable("wraps a layer that has no rule")
    if len({member.cell.recurrent_kernel.shape[-2] for member in members}) > 1:
        raise Unfollowable("has directions of different widths")
    is_first = getattr(members[0], "data_format", None) == "channels_first"
    state_axis = 1 if is_first else -1
    inputs = site.input(2 if is_first else -1)
    units = site.fresh(members[0].cell.recurrent_kernel.shape[-2])
    for operand in range(1, len(site.shapes)):
        if site.shapes[operand][state_axis] == len(units):
            site.tie(units, site.input(state_axis, operand))
        else:
            site.pin_operands([operand], "takes them as its mask")
    for member, part in zip(members, ("", "/backward"), strict=False):
        _direction(site, member, inputs, units, part)
        for state in keras.tree.flatten(member.states) if member.stateful else ():
            site.weight(state, state_axis, units)
    for index, shape in enumerate(site.output_shapes):
        axis = len(shape) - members[0].rank - 1 if is_first else -1
        site.output(axis, np.tile(units, shape[axis] // len(units)), index)


def _direction(site: Site, layer: Any, inputs: np.ndarray, units: np.ndarray, part: str) -> None:
    cell = layer.cell
    gates = np.tile(units, cell.kernel.shape[-1] // len(units))
    site.weight(cell.kernel, -2, inputs, "reads")
    site.weight(cell.kernel, -1, gates, "writes", part=part)
    site.weight(cell.recurrent_kernel, -2, units, "reads")
    site.weight(cell.recurrent_kernel, -1, gates)
    site.weight(cell.bias, -1, gates)
    site.setting("filters" if hasattr(cell, "filters") else "units", units, target=cell)
    for target, name in ((cell, "state_size"), (cell, "output_size"), (layer, "state_size")):
        if len(units) in keras.tree.flatten(sizes := getattr(target, name, None)):
            site.setting(name, units, partial(_counts, sizes), target)
    if not all(map(is_elementwise, (cell.activation, getattr(cell, "recurrent_activation", None)))):
        site.pin(units, "has an activation that may mix channels")
    steps = site.call.inputs[0].count / len(inputs)
    for kernel, read in ((cell.kernel, inputs), (cell.recurrent_kernel, units)):
        weights = math.prod(kernel.shape)
        site.totals(read, units, macs=weights * steps, weights=weights)


def _counts(sizes: Any, mask: np.ndarray) -> Any:
    return int(mask.sum()) if isinstance(sizes, int) else [int(mask.sum())] * len(sizes)
