"""Scoring channels and branches by how the loss would change without them."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.sparsity.budget import Scores
from keras_prunetrain.sparsity.plan import by_layer, from_layers
from keras_prunetrain.sparsity.switches import Switches


class Scorer:
    """Sums, over steps, the square of gradient times weight over a channel's outgoing weights.

    That is the first-order change in the loss if the channel were silenced. A branch's score is
    the sum of the same figure over the channels of its gate.

    Attributes:
        totals: The sums so far, by slot. They stay on the device; each step returns the next.
    """

    def __init__(self, switches: Switches) -> None:
        self._switches = switches
        self.reset()

    def reset(self) -> None:
        self.totals = tf.zeros(self._switches.length, "float64")

    def measure(self, gradients: dict[int, Any], wanted: Any) -> Any:
        """In each replica's step: gradient times weight by slot, or zeros if not `wanted`."""
        switches = self._switches

        def products() -> Any:
            parts = [tf.zeros(0)]
            for binding in switches.bindings:
                if (gradient := gradients.get(id(binding.variable))) is None:
                    parts.append(tf.zeros(binding.index.size))
                else:
                    gradient = tf.convert_to_tensor(gradient)
                    total = tf.reduce_sum(gradient * binding.variable.value, binding.other_axes)
                    parts.append(tf.cast(tf.reshape(total, [-1]), "float32"))
            return tf.math.unsorted_segment_sum(
                tf.concat(parts, 0), switches.slots, switches.length
            )

        return tf.cond(wanted, products, lambda: tf.zeros(switches.length))

    @staticmethod
    def add(totals: Any, products: Any) -> Any:
        """Adds one step's `measure`, summed over the replicas. Overflowed steps are skipped."""
        squares = tf.square(tf.cast(products, "float64"))
        return tf.where(tf.math.is_finite(tf.reduce_sum(squares)), totals + squares, totals)

    def scores(self) -> Scores:
        """The scores so far; the squared size of the weights if no gradient was seen."""
        switches, totals = self._switches, self.totals.numpy()
        if not totals[: switches.graph.size].any():
            norms = [
                np.sqrt(np.square(b.variable.numpy(), dtype=float).sum(b.other_axes)).ravel()
                for b in switches.bindings
            ]
            sizes = np.concatenate([np.zeros(0), *norms])
            totals = np.nan_to_num(np.bincount(switches.slots, sizes, switches.length) ** 2)
        return self._as_scores(totals)

    def _as_scores(self, totals: np.ndarray) -> Scores:
        branches = {key: float(totals[span].sum()) for key, span in self._switches.spans.items()}
        return Scores(totals[: self._switches.graph.size], branches)

    def get_state(self) -> dict[str, Any]:
        scores = self._as_scores(self.totals.numpy())
        graph = self._switches.graph
        branches = [
            [graph.calls[a].position, o, score] for (a, o), score in scores.branches.items()
        ]
        return {"channels": by_layer(graph, scores.channels), "branches": branches}

    def set_state(self, state: dict[str, Any]) -> None:
        switches, totals = self._switches, np.zeros(self._switches.length)
        totals[: switches.graph.size] = from_layers(switches.graph, state["channels"])
        for add, operand, score in state["branches"]:
            if (key := (switches.graph.indices[add], operand)) in switches.spans:
                totals[switches.spans[key].start] = score
        self.totals = tf.constant(totals)
