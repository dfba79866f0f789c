"""Showing a model its data, so that it has all its weights before it is traced."""

from typing import Any

import tensorflow as tf

from keras_prunetrain.graph.tracing.pieces import Example, leaves, model_pieces, show
from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.tracing import without_training
from keras_prunetrain.internals.trainer import all_layers


def introduce(model: Any, data: Any, batch_size: int | None = None) -> None:
    """`data` is one batch or its spec. Layers that are unbuilt are built by a first trace."""
    size = batch_size or next((x.shape[0] for x in leaves(data) if len(x.shape)), 1)
    show(model, example := Example.of(data, size))
    if graph_of(model) is not None:
        return
    for piece in model_pieces(model, example):
        if all(layer.built for layer in all_layers(model)[1:]) and (model.built or piece.is_step):
            continue
        function = tf.function(lambda *xs, code=piece.code: code(None, list(xs)), autograph=False)
        with model.distribute_strategy.scope(), without_training(lambda *_: None):
            try:
                function.get_concrete_function(*piece.specs)
            except Exception:  # The graph's own trace will say what is wrong, if it matters.
                continue
