"""Coming down to the budget in stages: watch, choose, fade to zero."""

from dataclasses import astuple
from typing import Any

from keras_prunetrain.schedule.timeline import Stage
from keras_prunetrain.sparsity.budget import Budget, choose_skips
from keras_prunetrain.sparsity.levelling import discounted, levelled
from keras_prunetrain.sparsity.plan import Plan, Prunable
from keras_prunetrain.sparsity.scoring import Scorer
from keras_prunetrain.sparsity.switches import Switches
from keras_prunetrain.surgery.fading import Fader


class Descent:
    """The state of the budget, on its way from `from_macs` to at most `slack` under `final_macs`.

    Attributes:
        held: What has faded to zero and waits for a rebuild.
        scorer: What the training step reports to, if this graph has stages to come.
        fader: What the step shrinks weights with, likewise.
    """

    def __init__(
        self,
        graph: Prunable,
        stages: tuple[Stage, ...],
        from_macs: float,
        final_macs: float,
        slack: float,
        round_to: int,
        is_trained: bool,
    ) -> None:
        self._stages, self._done = stages, 0
        self._from_macs, self._final_macs = from_macs, final_macs
        self._slack, self._round_to, self._is_trained = slack, round_to, is_trained
        self.attach(graph)

    def attach(self, graph: Prunable, active: bool = False) -> None:
        """Starts on a new graph, from which everything that was held is gone."""
        self._graph = graph
        self.held = Plan()
        self._fading: Plan | None = None
        switches = Switches(graph) if active or self.stage is not None else None
        self.scorer = Scorer(switches) if switches else None
        self.fader = Fader(switches) if switches else None

    def abandon(self) -> None:
        self._done = len(self._stages)
        self.attach(self._graph)

    @property
    def stage(self) -> Stage | None:
        return self._stages[self._done] if self._done < len(self._stages) else None

    @property
    def fades_until(self) -> float | None:
        """The position at which what is chosen must be zero; `None` if nothing is."""
        if self._fading is not None and self.stage is not None:
            return self.stage.end
        return 0.0 if self.held else None

    def left_to_fade(self, position: float) -> float:
        """The share of the present fade that is still to come."""
        if self._fading is None or (stage := self.stage) is None:
            return 0.0
        return min(1.0, max(0.0, stage.end - position) / (stage.end - stage.choose))

    def is_watching(self, position: float) -> bool:
        return self.stage is not None and self._fading is None and position >= self.stage.start

    def next_event(self, position: float) -> float | None:
        """The first position at which `advance` or `is_watching` has something new."""
        if (stage := self.stage) is None:
            return None
        if self._fading is not None:
            return stage.end
        return stage.choose if position >= stage.start else stage.start

    def advance(self, position: float) -> bool:
        """Does what is due at `position`. Returns whether a stage ended."""
        if self.scorer is None or self.fader is None:
            return False
        ended = False
        while (stage := self.stage) is not None and position >= stage.end:
            self.held, self._fading = self._fading or self._choose(self.scorer), None
            self._done += 1
            ended = True
        if ended:
            self.scorer.reset()
            self.fader.aim(self.held, self.held)
            self.fader.apply(self.fader.masks, 0.0)
        elif stage is not None and self._fading is None and position >= stage.choose:
            self._fading = self._choose(self.scorer)
            self.fader.aim(self.held, self._fading)
        return ended

    def _choose(self, scorer: Scorer) -> Plan:
        # Equal ratios at each stage: most of the saving comes early.
        share = (self._done + 1) / len(self._stages)
        macs = self._final_macs * (self._from_macs / self._final_macs) ** (1 - share)
        skips = self.held.skips
        if not (self._is_trained or self.held):
            skips = choose_skips(self._graph, self._final_macs)
        budget = Budget(self._graph, self._round_to, skips)
        scores = (discounted if self._is_trained else levelled)(scorer.scores(), self._graph)
        return budget.choose(scores, macs, self._final_macs, self.held, self._slack)

    def get_state(self) -> dict[str, Any]:
        return {
            "stages": list(map(astuple, self._stages)),
            "stages_done": self._done,
            "from_macs": self._from_macs,
            "held": self.held.to_json(self._graph),
            "fading": None if self._fading is None else self._fading.to_json(self._graph),
            "scores": None if self.scorer is None else self.scorer.get_state(),
        }

    def set_state(self, state: dict[str, Any], graph: Prunable) -> None:
        self._stages = tuple(Stage(*stage) for stage in state["stages"])
        self._from_macs = state["from_macs"]
        self._done, held = state["stages_done"], Plan.from_json(graph, state["held"])
        self.attach(graph, active=bool(held))
        self.held = held
        if state["fading"] is not None:
            self._fading = Plan.from_json(graph, state["fading"])
        if self.scorer is not None and self.fader is not None:
            self.fader.aim(self.held, self._fading or self.held)
            if state["scores"] is not None:
                self.scorer.set_state(state["scores"])
