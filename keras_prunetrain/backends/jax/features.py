"""Running a pretrained body forward only, and its head alone on what that gives."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import jax
import jax.numpy as jnp
import keras
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from keras_prunetrain.backends.features import head_loss, watching
from keras_prunetrain.backends.jax.kernels import fast_kernels
from keras_prunetrain.backends.jax.primitives import stateless
from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.policy.head import Head
from keras_prunetrain.policy.plan import Prunable


def forward_kernels(graph: Prunable, is_fast: bool) -> ExitStack:
    """For a block that looks at a model's features."""
    return fast_kernels(graph.layers if is_fast else [])


def try_out(model: Any, inputs: Any) -> None:
    """Raises if the model doesn't run on `inputs`."""
    jax.eval_shape(stateless(model, lambda x: model(x, training=False)), inputs)


class SplitModel:
    """A model and its loss, cut in two where the head begins. It changes no variable.

    Raises if the loss needs more of the inputs than what the head reads.
    """

    def __init__(self, graph: Prunable, head: Head, data: Any, is_fast: bool) -> None:
        model, count = graph.model, len(head.entries)
        x, *targets = keras.utils.unpack_x_y_sample_weight(data)

        def body(x: Any) -> list[Any]:
            with forward_kernels(graph, is_fast), watching(head.entries) as features:
                model(x, training=False)
            return features

        def loss(weights: Sequence[Any], x: Any, encoded: Sequence[Any]) -> Any:
            features = iter(encoded[:count])
            with watching(head.entries, lambda inputs: next(features)):
                return head_loss(model, head, weights, x, *filled(targets, encoded[count:]))

        def on_zeros(weights: Sequence[Any], encoded: Sequence[Any]) -> Any:
            """The compiler drops the body, as nothing reads what it gives."""
            blank = jax.tree.map(lambda a: jnp.zeros((len(encoded[0]), *a.shape[1:]), a.dtype), x)
            return jax.value_and_grad(loss)(weights, blank, encoded)

        self._body, self._head = stateless(model, body), stateless(model, on_zeros)
        self.feature_count = count
        arguments = [v.value for v in head.variables], self.encode(data)
        whole = stateless(model, lambda x, weights, encoded: loss(weights, x, encoded))
        is_read = dce_jaxpr(jax.make_jaxpr(whole)(x, *arguments).jaxpr, [True])[1]
        if any(is_read[: len(jax.tree.leaves(x))]):
            raise ValueError("The loss reads more than the head's features.")

    def encode(self, data: Any) -> list[np.ndarray]:
        """What the head and the loss need of a batch: the features, then the targets."""
        x, *targets = keras.utils.unpack_x_y_sample_weight(data)
        return [np.asarray(each) for each in (*self._body(x), *leaves(targets))]

    def loss(self, encoded: Sequence[Any], weights: Sequence[Any]) -> list[np.ndarray]:
        """The loss at those values of the head's variables, then its gradient for each."""
        value, gradients = self._head(list(weights), list(encoded))
        return [np.asarray(each) for each in (value, *gradients)]
