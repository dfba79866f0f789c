"""Giving a subclassed model all its weights, before its code is analysed."""

from typing import Any

import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.functions import without_training
from keras_prunetrain.backends.tensorflow.tracing.pieces import model_pieces
from keras_prunetrain.graph.example import Example
from keras_prunetrain.internals.trainer import all_layers


def build(model: Any, example: Example) -> None:
    """Layers that are unbuilt are built by a first trace."""
    for piece in model_pieces(model, example):
        if all(layer.built for layer in all_layers(model)[1:]) and (model.built or piece.is_step):
            continue
        function = tf.function(lambda *xs, code=piece.code: code(None, list(xs)), autograph=False)
        with model.distribute_strategy.scope(), without_training(lambda *_: None):
            try:
                function.get_concrete_function(
                    *(tf.TensorSpec(x.shape, x.dtype) for x in piece.specs)
                )
            except Exception:  # The graph's own trace will say what is wrong, if it matters.
                continue
