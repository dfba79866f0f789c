"""Running a pretrained body forward only, and its head alone on what that gives."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import jax
import jax.numpy as jnp
import keras
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from keras_prunetrain.backends.features import head_losses, model_losses, watching
from keras_prunetrain.backends.jax.kernels import fast_kernels
from keras_prunetrain.backends.jax.primitives import stateless
from keras_prunetrain.graph.head import Head
from keras_prunetrain.policy.plan import Prunable


def forward_kernels(graph: Prunable, is_fast: bool) -> ExitStack:
    """For a block that looks at a model's features."""
    return fast_kernels(graph.layers if is_fast else [])


def try_out(model: Any, inputs: Any) -> None:
    """Raises if the model doesn't run on `inputs`."""
    jax.eval_shape(stateless(model, lambda x: model(x, training=False)), inputs)


def scorer(graph: Prunable, is_fast: bool) -> Callable[[Any], np.ndarray]:
    """From a batch to its `model_losses`."""

    def losses(data: Any) -> Any:
        with forward_kernels(graph, is_fast):
            return model_losses(graph.model, data)

    function = stateless(graph.model, losses)
    return lambda data: np.asarray(function(data))


class SplitModel:
    """A model and its loss, cut in two where the head begins. It changes no variable.

    Raises if the loss needs more of the inputs than what the head reads.
    """

    def __init__(self, graph: Prunable, head: Head, data: Any, is_fast: bool) -> None:
        model = graph.model
        x, *targets = keras.utils.unpack_x_y_sample_weight(data)

        def body(x: Any) -> list[Any]:
            with forward_kernels(graph, is_fast), watching(head.entries) as features:
                model(x, training=False)
            return features

        def losses(weights: Sequence[Any], x: Any, features: Sequence[Any], targets: Any) -> Any:
            left = iter(features)
            return head_losses(model, head, weights, (x, *targets), lambda inputs: next(left))

        def on_zeros(weights: Sequence[Any], features: Sequence[Any], targets: Any) -> Any:
            """The compiler drops the body, as nothing reads what it gives."""
            blank = jax.tree.map(lambda a: jnp.zeros((len(features[0]), *a.shape[1:]), a.dtype), x)
            return jax.value_and_grad(losses, has_aux=True)(weights, blank, features, targets)

        self._body, self._head = stateless(model, body), stateless(model, on_zeros)
        arguments = [v.value for v in head.variables], self.features(x), targets
        whole = stateless(model, lambda x, weights, *rest: losses(weights, x, *rest)[0])
        is_read = dce_jaxpr(jax.make_jaxpr(whole)(x, *arguments).jaxpr, [True])[1]
        if any(is_read[: len(jax.tree.leaves(x))]):
            raise ValueError("The loss reads more than the head's features.")

    def features(self, x: Any) -> list[np.ndarray]:
        """What each of the head's entries reads."""
        return [np.asarray(each) for each in self._body(x)]

    def loss(self, features: Sequence[Any], targets: Any, weights: Sequence[Any]) -> list[Any]:
        """The loss at those values of the head's variables, then its gradient for each."""
        (loss, _), gradients = self._head(list(weights), list(features), list(targets))
        return [np.asarray(each) for each in (loss, *gradients)]

    def figures(self, features: Sequence[Any], targets: Any, weights: Sequence[Any]) -> list[Any]:
        """The other results of `head_losses`. One compilation serves both methods."""
        (_, figures), _ = self._head(list(weights), list(features), list(targets))
        return [np.asarray(each) for each in figures]
