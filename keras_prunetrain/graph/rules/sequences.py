"""Rules for embeddings, and for recurrent layers, which lose inputs and keep their units."""

import math

import keras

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
    layer = site.layer
    is_pair = isinstance(layer, keras.layers.Bidirectional)
    members = [layer.forward_layer, layer.backward_layer] if is_pair else [layer]
    if any(type(member) not in RECURRENT for member in members if is_pair):
        raise Unfollowable("wraps a layer that has no rule")
    axis = 2 if getattr(members[0], "data_format", None) == "channels_first" else -1
    ids = site.input(axis)
    site.pin_operands(range(1, len(site.shapes)), "takes them as its state")
    steps = site.call.inputs[0].count / len(ids)
    for member in members:
        site.weight(member.cell.kernel, -2, ids, "reads")
        weights = math.prod(member.cell.kernel.shape[:-2]) * member.cell.kernel.shape[-1] * len(ids)
        site.totals(ids, macs=weights * steps, weights=weights)
        weights = math.prod(member.cell.recurrent_kernel.shape)
        site.totals(macs=weights * steps, weights=weights)
