"""Coming down to the budget in stages: watch, choose, fade to zero."""

from typing import Any

from keras_prunetrain.sparsity.budget import Budget
from keras_prunetrain.sparsity.plan import Plan, Prunable
from keras_prunetrain.sparsity.scoring import Scorer
from keras_prunetrain.surgery.fading import Fader
from keras_prunetrain.training.timeline import Stage


class Descent:
    """The state of the budget.

    Attributes:
        held: What has faded to zero and waits for a rebuild.
        scorer: What the training step reports to, while there are stages left.
    """

    def __init__(
        self, stages: tuple[Stage, ...], dense_macs: float, target: float, round_to: int
    ) -> None:
        self._stages = stages
        self._dense_macs = dense_macs
        self._target = target
        self._round_to = round_to
        self._done = 0

    def attach(self, graph: Prunable) -> None:
        """Starts on a new graph, from which everything that was held is gone."""
        self._graph = graph
        self.held = Plan()
        self._fading: Plan | None = None
        self._fader: Fader | None = None
        self.scorer = None if self.stage is None else Scorer(graph)

    def abandon(self) -> None:
        self._done = len(self._stages)
        self.attach(self._graph)

    @property
    def stage(self) -> Stage | None:
        return self._stages[self._done] if self._done < len(self._stages) else None

    def is_watching(self, position: float) -> bool:
        return self.stage is not None and self._fading is None and position >= self.stage.start

    def advance(self, before: float, after: float) -> bool:
        """Does what is due after a step. Returns whether a stage ended."""
        ended = False
        while (stage := self.stage) is not None and after >= stage.end:
            self.held, self._fading = self._fading or self._choose(), None
            self._fader = Fader(self._graph, self.held, self.held)
            self._done += 1
            ended = True
        factor = 1.0
        if stage is not None and self._fading is not None:
            factor = (stage.end - after) / (stage.end - before)
        elif stage is not None and not ended and after >= stage.choose:
            self._fading = self._choose()
            self._fader = Fader(self._graph, self.held, self._fading)
        if ended and self.scorer is not None:
            self.scorer.reset()
        if self._fader is not None:
            self._fader.apply(factor)
        return ended

    def _choose(self) -> Plan:
        assert self.scorer is not None
        # Equal ratios at each stage: most of the saving comes early.
        macs = self._dense_macs * self._target ** ((self._done + 1) / len(self._stages))
        budget, final = Budget(self._graph, self._round_to), self._dense_macs * self._target
        return budget.choose(self.scorer.scores(), macs, final, self.held)

    def get_state(self) -> dict[str, Any]:
        return {
            "stages_done": self._done,
            "held": self.held.to_json(self._graph),
            "fading": None if self._fading is None else self._fading.to_json(self._graph),
            "scores": None if self.scorer is None else self.scorer.get_state(),
        }

    def set_state(self, state: dict[str, Any], graph: Prunable) -> None:
        self._done = state["stages_done"]
        self.attach(graph)
        self.held = Plan.from_json(graph, state["held"])
        if state["fading"] is not None:
            self._fading = Plan.from_json(graph, state["fading"])
        self._fader = Fader(graph, self.held, self._fading or self.held)
        if self.scorer is not None:
            self.scorer.set_state(state["scores"])
