"""The parts of Keras's two attention layers, under common names."""

from dataclasses import dataclass
from typing import Any

import keras


@dataclass(frozen=True)
class Attention:
    """`shared_heads` is the number of heads for keys and values.

    Attributes:
        projections: The `EinsumDense` for the query, the key, the value and any gate.
        head_settings: The arguments that count the query's heads, and the key's.
        has_own_width: Whether the output's width was given. Otherwise it is the query's.
    """

    projections: dict[str, Any]
    output: Any
    heads: int
    shared_heads: int
    key_size: int
    value_size: int
    attended_axes: tuple[int, ...]
    head_settings: dict[str, str]
    has_own_width: bool

    @classmethod
    def of(cls, layer: Any) -> "Attention | None":
        """`None` if the layer has more than these parts."""
        names = [x for x in ("query", "key", "value", "gate") if vars(layer).get(f"_{x}_dense")]
        projections, output = {x: vars(layer)[f"_{x}_dense"] for x in names}, layer._output_dense
        known = {
            id(v) for dense in [*projections.values(), output] for v in (dense.kernel, dense.bias)
        }
        if not known.issuperset(map(id, layer.weights)) or len(output.kernel.shape) != 3:
            return None
        if isinstance(layer, keras.layers.MultiHeadAttention):
            sizes = layer._num_heads, layer._num_heads, layer._key_dim, layer._value_dim
            axes, settings = tuple(layer._attention_axes), {"query": "num_heads"}
            return cls(projections, output, *sizes, axes, settings, bool(layer._output_shape))
        sizes = layer.num_query_heads, layer.num_key_value_heads, layer.head_dim, layer.head_dim
        settings = {"query": "num_query_heads", "key": "num_key_value_heads"}
        return cls(projections, output, *sizes, (1,), settings, False)
