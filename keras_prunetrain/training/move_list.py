"""The moves of one `fit`, called as one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.moves import MOVES
from keras_prunetrain.moves.base import Move, Scene
from keras_prunetrain.policy.plan import Plan


class MoveList:
    """Each method is that of `Move`. A run without a budget has no `scene`, and no moves."""

    def __init__(self, scene: Scene | None) -> None:
        self.each = [kind(scene) for kind in MOVES if kind.applies(scene)] if scene else []

    def at_start(self, judge: Judge) -> None:
        for move in self.each:
            with _saying_doubts(move):
                move.at_start(judge)

    def before_steps(self, position: float) -> None:
        for move in self.each:
            with _saying_doubts(move):
                move.before_steps(position)

    def at_replan(self) -> None:
        for move in self.each:
            move.at_replan()

    def at_choice(self, plan: Plan) -> Plan:
        for move in self.each:
            plan = move.at_choice(plan)
        return plan

    def at_decision(self, position: float) -> None:
        for move in self.each:
            move.at_decision(position)

    def at_end(self) -> str | None:
        return " ".join(filter(None, [move.at_end() for move in self.each])) or None

    def frozen(self) -> list[Any]:
        return [variable for move in self.each for variable in move.frozen()]

    def overrides(self) -> list[tuple[Any, dict[str, Any]]]:
        return [pair for move in self.each for pair in move.overrides()]

    def get_state(self) -> dict[str, Any]:
        return {move.name: move.get_state() for move in self.each}

    def set_state(self, state: dict[str, Any]) -> None:
        """A move that the run began without stays idle."""
        for move in (move for move in self.each if move.name in state):
            move.set_state(state[move.name])


@contextmanager
def _saying_doubts(move: Move) -> Iterator[None]:
    try:
        yield
    except Doubt as doubt:
        move.scene.recorder.remark(f"{move.otherwise}, as {doubt}")
