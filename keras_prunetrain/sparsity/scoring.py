"""Scoring channels and branches by how the loss would change without them."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.graph.site import Binding
from keras_prunetrain.sparsity.budget import Scores
from keras_prunetrain.sparsity.plan import Prunable, by_layer, from_layers


class Scorer:
    """Sums, over steps, the square of gradient times weight over a channel's outgoing weights.

    That is the first-order change in the loss if the channel were silenced. A branch's score is
    the sum of the same figure over the channels of its gate.
    """

    def __init__(self, graph: Prunable) -> None:
        self._graph = graph
        readers = {
            id(b.variable): b
            for b in graph.with_role("reads")
            if b.variable.trainable and not graph.pinned[b.ids].all()
        }
        self._bindings: list[Binding] = list(readers.values())
        slots = [binding.index.ravel() for binding in self._bindings]
        self._spans: dict[tuple[int, int], slice] = {}
        end = graph.size
        for key, branch in graph.branches.items():
            if branch.gate:
                start, end = end, end + len(branch.gate[0].ids)
                self._spans[key] = slice(start, end)
                self._bindings += branch.gate
                slots += [np.arange(start, end)] * len(branch.gate)
        self._slots = np.concatenate([np.zeros(0, int), *slots])
        self._length = end
        self.reset()

    def reset(self) -> None:
        self._channels = np.zeros(self._graph.size)
        self._branches = dict.fromkeys(self._spans, 0.0)

    def measure(self, gradients: dict[int, Any], wanted: Any) -> Any:
        """In the training step: gradient times weight for each place, or zeros if not `wanted`."""

        def products() -> Any:
            parts = [tf.zeros(0)]
            for binding in self._bindings:
                if (gradient := gradients.get(id(binding.variable))) is None:
                    parts.append(tf.zeros(binding.index.size))
                else:
                    total = tf.reduce_sum(gradient * binding.variable.value, binding.other_axes)
                    parts.append(tf.cast(tf.reshape(total, [-1]), "float32"))
            return tf.concat(parts, 0)

        return tf.cond(wanted, products, lambda: tf.zeros(len(self._slots)))

    def observe(self, products: np.ndarray) -> None:
        """Takes one step's `measure`, summed over the replicas. Overflowed steps are skipped."""
        squares = np.bincount(self._slots, products, self._length) ** 2
        if np.isfinite(squares).all():
            self._channels += squares[: self._graph.size]
            for key, span in self._spans.items():
                self._branches[key] += float(squares[span].sum())

    def scores(self) -> Scores:
        """The scores so far; the squared size of the weights if no gradient was seen."""
        if not self._channels.any():
            norms = [
                np.sqrt(np.square(b.variable.numpy(), dtype=float).sum(b.other_axes)).ravel()
                for b in self._bindings
            ]
            self.observe(np.concatenate([np.zeros(0), *norms]))
        return Scores(self._channels.copy(), dict(self._branches))

    def get_state(self) -> dict[str, Any]:
        branches = [[*key, score] for key, score in self._branches.items()]
        return {"channels": by_layer(self._graph, self._channels), "branches": branches}

    def set_state(self, state: dict[str, Any]) -> None:
        self._channels = from_layers(self._graph, state["channels"])
        self._branches.update({(add, operand): score for add, operand, score in state["branches"]})
