"""`max_drop`: judging each network by its validation metric, and keeping the last that held."""

from collections.abc import Callable
from typing import Any

from keras_prunetrain.amounts import parse_drop
from keras_prunetrain.graph.cost import variable_bytes
from keras_prunetrain.policy.head import find_head
from keras_prunetrain.policy.rounds import Rounds
from keras_prunetrain.reporting.recorder import Recorder
from keras_prunetrain.surgery.architecture import Architecture
from keras_prunetrain.surgery.record import fingerprint
from keras_prunetrain.training.validation import Score, first_metric


class DropGuard:
    """The metric to hold is the run log's `before_cut`. All workers must call it together.

    Attributes:
        held: The weights of the smallest network that held, with their architecture.
    """

    def __init__(
        self, architecture: Architecture, recorder: Recorder, validation: Any, drop: Any
    ) -> None:
        if validation is None:
            raise ValueError(
                "`max_drop` needs validation data to judge each cut by. Pass `validation_data` or "
                "`validation_split` to `fit`."
            )
        self._architecture, self._model = architecture, architecture.model
        self._recorder, self._validation, self._drop = recorder, validation, parse_drop(drop)
        self.held: Any = None

    def _score(self) -> Score:
        score = first_metric(self._model, self._validation())
        if score is None or score.rises is None:
            found = f"'{score.name}' doesn't say that" if score else "this model has none"
            raise ValueError(
                f"`max_drop` needs a first metric that says whether it should rise or fall; {found}"
                '. Compile with one of Keras\'s first, as in metrics=["accuracy"].'
            )
        return score

    def check(self, policy: Rounds, position: float) -> None:
        """Raises, before the first step, what a later verdict would."""
        if position < policy.timeline.start:
            self._score()
        elif find_head(policy.graph) is not None:
            raise ValueError(
                "`max_drop` needs a model that already does the task, and this one's head is "
                "untrained and couldn't be fitted. Train it first, or pass `dense_epochs`."
            )

    def _holds(self) -> bool:
        name, value, rises = self._score()
        before = self._recorder.log.setdefault("before_cut", {"metric": name, "value": value})
        drop = (before["value"] - value) * (1 if rises else -1)
        holds = drop <= self._drop + 1e-6
        verdict = (
            "is the figure to hold"
            if self.held is None and not drop
            else (f"{'holds' if holds else 'does not hold'} against {before['value']:.4f}")
        )
        size = variable_bytes(self._model.weights) / 1e6
        self._recorder.say(f"val_{name} of {value:.4f} at {size:.3g} MB {verdict}")
        return holds

    def judge(self, policy: Rounds, position: float, follow: Callable[[], None]) -> None:
        """Gives `policy` its verdict. `follow` lets the engine catch up with earlier weights."""
        if holds := self._holds() or self.held is None:
            self.held = self._model.get_weights()
        if goes_back := policy.judge(
            position, holds, self.held.record != self._architecture.record
        ):
            self._go_back()
            follow()
        if holds or goes_back:
            policy.cut_again(position)

    def finish(self) -> None:
        """For the final weights, which averaging or another callback may have set."""
        if self.held is None or fingerprint(self.held) == fingerprint(self._model.get_weights()):
            return
        if not self._holds():
            self._go_back()

    def _go_back(self) -> None:
        self._architecture.in_budget = self.held.record
        self._model.set_weights(self.held)
        size = variable_bytes(self._model.weights) / 1e6
        self._recorder.say(f"back to the last network that held, of {size:.3g} MB")
