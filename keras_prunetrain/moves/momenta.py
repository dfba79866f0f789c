"""Batch norm's moving statistics are made to follow a trained network through its cut."""

from typing import Any

from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.judging.moments import training_norms
from keras_prunetrain.moves.base import Move, Scene

# The averages forget by a factor of e this often while a network recovers, as far as this momentum
# allows. At MobileNet's 0.999, thousands of steps would pass before they described the small one.
TURNOVERS = 10
LEAST_MOMENTUM = 0.9
# The length taken for an epoch of sorted data, if it is unknown.
ASSUMED_STEPS = 100


class FasterStatistics(Move):
    """It lowers their momentum in the step alone, which changes no gradient."""

    name = "momenta"
    _turnovers: float | None = None

    @classmethod
    def applies(cls, scene: Scene) -> bool:
        return scene.is_pretrained or scene.settings.max_drop is not None

    def at_start(self, judge: Judge) -> None:
        self._turnovers = TURNOVERS
        if not self.overrides():
            return
        # The last few batches of sorted data would stand for all of it, so they get a whole epoch.
        reason = ""
        try:
            with judge.together():
                if judge.sample.is_ordered:
                    raise Doubt("the data is in some order")
        except Doubt as doubt:
            self._turnovers, reason = self.policy.recovery, f"; it is no lower, as {doubt}"
        if overrides := self.overrides():
            self.scene.recorder.remark(
                f"batch norm has a momentum of {overrides[0][1]['momentum']:.4g} in this run, so "
                f"that its statistics follow the cut{reason}"
            )
        else:
            self.scene.recorder.remark(f"batch norm keeps its momentum{reason}")

    def overrides(self) -> list[tuple[Any, dict[str, Any]]]:
        if not (self._turnovers and self.policy.cuts):
            return []
        unknown = 1 if self._turnovers == TURNOVERS else ASSUMED_STEPS
        steps = max((self.scene.spec.steps or unknown) * self.policy.recovery, 1)
        momentum = max(LEAST_MOMENTUM, 1 - self._turnovers / steps)
        norms = training_norms(self.policy.graph)
        return [(norm, {"momentum": momentum}) for norm in norms if norm.momentum > momentum]

    def get_state(self) -> Any:
        return self._turnovers

    def set_state(self, state: Any) -> None:
        self._turnovers = state
