"""Rules for attention layers, which lose whole heads."""

import inspect
import math
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.rules.pointwise import with_count
from keras_prunetrain.graph.site import Site, Unfollowable
from keras_prunetrain.internals.attention import Attention
from keras_prunetrain.internals.nodes import Operand, is_stock, placed_arguments


def attention(site: Site) -> None:
    layer, parts = site.layer, Attention.of(site.layer)
    if parts is None:
        raise Unfollowable("has extra weights, or an output of several axes")
    query, key, value, mask = _operands(site)
    inputs = {"query": site.input(-1, query), "key": site.input(-1, key)}
    inputs |= {"gate": inputs["query"], "value": site.input(-1, value)}
    site.pin_operands(set(range(len(site.shapes))) - {query, key, value}, "uses them as a mask")

    # Query heads that share a key and a value go together.
    shared = site.fresh(parts.shared_heads)
    heads = shared if parts.heads == len(shared) else np.repeat(shared, parts.heads // len(shared))
    site.coarse(shared, parts.key_size)
    if len(site.call.outputs) > 1 or (len(mask) > len(site.shapes[query]) and mask[1] != 1):
        site.pin(shared, "returns its scores, or has a mask for each head")
    for name, setting in parts.head_settings.items():
        site.setting(setting, heads if name == "query" else shared)

    positions = {
        name: (tensor := site.call.inputs[operand]).count / tensor.size[-1]
        for name, operand in (("query", query), ("gate", query), ("key", key), ("value", value))
    }
    for name, dense in parts.projections.items():
        own = heads if name in ("query", "gate") else shared
        site.weight(dense.kernel, 0, inputs[name], "reads")
        site.weight(dense.kernel, 1, own, "writes", part=f"/{name}")
        site.weight(dense.bias, 0, own)
        site.setting("output_shape", own, with_count(dense.partial_output_shape, -2), dense)
        size = len(own) * dense.kernel.shape[2]
        weights = len(inputs[name]) * size
        site.totals(inputs[name], own, macs=weights * positions[name], weights=weights)
        site.totals(own, activations=size * positions[name])

    keys = site.call.inputs[key].size
    pairs = positions["query"] * math.prod(keys[axis] for axis in parts.attended_axes) * len(heads)
    site.totals(heads, macs=pairs * (parts.key_size + parts.value_size), activations=2 * pairs)
    _output(site, parts, inputs["query"], heads, positions["query"])
    if isinstance(layer, keras.layers.GroupQueryAttention):
        site.setting("feature_dim", inputs["query"])
        if len(inputs["query"]) == len(inputs["value"]):  # Keras insists, between layers.
            site.tie(inputs["query"], inputs["value"])


def _output(site: Site, parts: Attention, query: Any, heads: Any, positions: float) -> None:
    dense, outputs = parts.output, query
    if parts.has_own_width:
        outputs = site.fresh(site.output_shape[-1])
        site.setting("output_shape", outputs, lambda mask: (int(mask.sum()),))
    site.weight(dense.kernel, 0, heads, "reads")
    site.weight(dense.kernel, 2, outputs, "writes")
    site.weight(dense.bias, 0, outputs)
    site.setting("output_shape", outputs, with_count(dense.partial_output_shape, -1), dense)
    weights = len(heads) * parts.value_size * len(outputs)
    site.totals(heads, outputs, macs=weights * positions, weights=weights)
    site.output(-1, outputs)


def _operands(site: Site) -> tuple[int, int, int, tuple[Any, ...]]:
    """The places of the query, the key and the value among the inputs, and the mask's shape."""
    args, kwargs = placed_arguments(site.call.node)
    stock = next(k for k in type(site.layer).__mro__ if is_stock(k))
    given = inspect.signature(stock.call).bind(None, *args, **kwargs).arguments  # type: ignore[attr-defined]
    given["key"] = given["value"] if given.get("key") is None else given["key"]
    if not all(isinstance(given[name], Operand) for name in ("query", "key", "value")):
        raise Unfollowable("attends with a constant")
    mask = given.get("attention_mask")
    shape = site.shapes[mask.place] if isinstance(mask, Operand) else getattr(mask, "shape", ())
    return given["query"].place, given["key"].place, given["value"].place, tuple(shape)
