"""First-order scores: how the loss would change without each channel and each branch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_prunetrain.policy.plan import by_layer, from_layers
from keras_prunetrain.policy.switches import Switches


@dataclass(frozen=True)
class Scores:
    """A figure for each channel, and for each branch by its key. The lowest go first.

    If they `add_up`, each already counts on those below it being gone.
    """

    channels: np.ndarray
    branches: dict[tuple[int, int], float]
    add_up: bool = False


class ScoreTotals:
    """Sums, over steps, of the squared product of gradient and weight at each switch.

    The training step adds to `values`, which has one entry for each slot of `switches`.
    """

    def __init__(self, switches: Switches) -> None:
        self.switches, self.values = switches, np.zeros(switches.length)

    def scores(self) -> Scores:
        """The scores so far; the squared size of the weights if no gradient was seen."""
        switches, values = self.switches, self.values
        if not values[: switches.graph.size].any():
            norms = [
                np.sqrt(np.square(b.variable.numpy(), dtype=float).sum(b.other_axes)).ravel()
                for b in switches.bindings
            ]
            sizes = np.concatenate([np.zeros(0), *norms])
            values = np.nan_to_num(np.bincount(switches.slots, sizes, switches.length) ** 2)
        return self._as_scores(values)

    def _as_scores(self, values: np.ndarray) -> Scores:
        branches = {key: float(values[span].sum()) for key, span in self.switches.spans.items()}
        return Scores(values[: self.switches.graph.size], branches)

    def get_state(self) -> dict[str, Any]:
        scores, graph = self._as_scores(self.values), self.switches.graph
        branches = [[graph.calls[a].position, o, x] for (a, o), x in scores.branches.items()]
        return {"channels": by_layer(graph, scores.channels), "branches": branches}

    def set_state(self, state: dict[str, Any]) -> None:
        graph, spans = self.switches.graph, self.switches.spans
        self.values[: graph.size] = from_layers(graph, state["channels"])
        for add, operand, score in state["branches"]:
            if (key := (graph.indices[add], operand)) in spans:
                self.values[spans[key].start] = score
