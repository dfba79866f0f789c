"""Changing the precision that a built model computes in."""

import statistics
from typing import Any

import keras

from keras_prunetrain.internals import nodes
from keras_prunetrain.internals.copying import Copier
from keras_prunetrain.internals.trainer import all_layers
from keras_prunetrain.surgery.layers import remake

_CHANGEABLE = ("float32", "mixed_bfloat16", "mixed_float16")
_PREPROCESSING = (keras.layers.InputLayer, keras.layers.Normalization, keras.layers.Rescaling)


def precision_of(model: Any) -> str:
    """The dtype policy of most of the layers with weights."""
    leaves = [layer for layer in all_layers(model) if len(all_layers(layer)) == 1 and layer.weights]
    counts = [layer.dtype_policy.name for layer in leaves or [model]]
    return str(statistics.mode(sorted(counts, key=lambda name: name == "float32")))


def with_precision(model: Any, policy: str) -> Any:
    """`model` under another policy, on the same weights. Its outputs are float32."""
    last = model
    while (graph := nodes.graph_of(last)) is not None:
        last = nodes.producer(graph.outputs[0])
    for layer in all_layers(model):
        if layer.dtype_policy.name in _CHANGEABLE:
            is_exact = layer is last or isinstance(layer, (keras.Model, *_PREPROCESSING))
            set_policy(layer, "float32" if is_exact else policy)
    # A copy, as the symbolic tensors still have the old types.
    return Copier().model(model)


def set_policy(layer: Any, policy: str) -> None:
    """A `Normalization` also has constants, which it rounded to its precision when it was built."""
    layer.dtype_policy = policy
    if type(layer) is keras.layers.Normalization and layer.built:
        exact = remake(layer, {})
        exact.build_from_config(layer.get_build_config())
        exact.set_weights(layer.get_weights())
        exact.finalize_state()
        layer.mean, layer.variance = exact.mean, exact.variance
