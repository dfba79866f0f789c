"""The user's own loss and metrics, for the Keras model's answers and for a file's."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.graph.example import filled, leaves
from keras_prunetrain.internals.losses import set_keras_mask
from keras_prunetrain.internals.metrics import higher_is_better
from keras_prunetrain.surgery.copies import scoring_copy

# In units of the tolerance: a score such as a recall may fall by this much, and any other figure
# may get worse by that share of itself.
SCORE_ROOM, RELATIVE_ROOM = 3, 10


class OwnFigures:
    """Each is also taken for a blind model, which gives one answer to every example.

    Attributes:
        problem: Why they couldn't be worked out, if that is so.
    """

    def __init__(self, model: Any, blind: Callable[[], list[np.ndarray]]) -> None:
        self._model, self._find_blind = model, blind
        self._copy: Any = None
        self._losses, self._count = np.zeros(3), 0
        self._states: list[list[Any]] = [[], [], []]
        self.problem: str | None = None

    def add(self, x: Any, y: Any, weights: Any, exact: Any, own: Any, masks: list[Any]) -> None:
        if self.problem or not self._model.compiled:
            return
        try:
            if self._copy is None:
                self._copy, self._blind = scoring_copy(self._model), self._find_blind()
            pairs = zip(leaves(exact), self._blind, strict=True)
            blind = filled(exact, [np.broadcast_to(mean, each.shape) for each, mean in pairs])
            x, y, weights = (_tensors(part) for part in (x, y, weights))
            for place, answers in enumerate((exact, own, blind)):
                said = _tensors(answers, like=exact)
                for tensor, mask in zip(leaves(said), masks, strict=True):
                    set_keras_mask(tensor, mask)
                self._use(place)
                loss = self._copy.compute_loss(x, y, said, weights, training=False)
                self._copy.compute_metrics(x, y, said, weights)
                self._losses[place] += float(loss) * len(leaves(x)[0])
                self._states[place] = [v.numpy() for v in self._copy.metrics_variables]
            self._count += len(leaves(x)[0])
        except Exception as error:  # The user's code may need more than the outputs.
            self.problem = " ".join(f"{type(error).__name__}: {error}".split())[:200]

    def _use(self, place: int) -> None:
        self._copy.reset_metrics()
        for variable, value in zip(self._copy.metrics_variables, self._states[place], strict=False):
            variable.assign(value)

    def results(self) -> dict[str, np.ndarray]:
        """By name, the figures of the Keras model, of the file and of the blind model."""
        if self.problem or not self._count:
            return {}
        each = []
        for place in range(3):
            self._use(place)
            each.append({k: np.mean(v) for k, v in self._copy.get_metrics_result().items()})
        found = {name: np.array([own[name] for own in each], float) for name in each[0]}
        return {**found, "loss": self._losses / self._count}

    def faults(self, tolerance: float, slack: float) -> Iterator[str]:
        """A figure may also lose `slack` times the tolerance of what it gains on a blind model."""
        metrics = [
            x
            for top in getattr(self._copy, "metrics", ())
            for x in (top, *getattr(top, "metrics", ()))
        ]
        for name, (exact, own, blind) in self.results().items():
            rises = next((higher_is_better(x) for x in metrics if name.endswith(x.name)), None)
            rises = exact > blind if rises is None and exact != blind else rises
            rises = False if name.endswith("loss") else rises
            worse = abs(own - exact) if rises is None else (exact - own) * (1 if rises else -1)
            room = SCORE_ROOM if rises and abs(exact) <= 1 else RELATIVE_ROOM * abs(exact)
            if np.isfinite(exact) and not worse <= tolerance * (room + slack * abs(blind - exact)):
                yield f"{name} goes from {exact:.4g} to {own:.4g}"


def _tensors(structure: Any, like: Any = None) -> Any:
    """New ones, so that none remembers the logits behind it."""
    values = [tf.constant(np.asarray(x)) for x in leaves(structure)]
    if like is not None:
        values = [tf.cast(x, other.dtype) for x, other in zip(values, leaves(like), strict=True)]
    return filled(structure, values)
