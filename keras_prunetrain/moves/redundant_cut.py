"""A trained network is cut at once, where the channels that stay can stand in for the others."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.moves.base import Move, RebuildFailed, Scene
from keras_prunetrain.policy.plan import Plan
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.redundancy.cutting import Redundancy, Trial
from keras_prunetrain.redundancy.examples import CutExamples


class RedundantCut(Move):
    """It takes each stage of the descent before that has a step. Otherwise the gradients do."""

    name = "redundancy"
    otherwise = "gradients will choose the channels, which then fade out"
    _is_on = False
    _examples: CutExamples | None = None

    @classmethod
    def applies(cls, scene: Scene) -> bool:
        return scene.policy.is_trained and scene.settings.max_drop is None

    def at_start(self, judge: Judge) -> None:
        if self.policy.cuts:
            # Later cuts must get the same examples in a resumed run.
            is_once = self.policy.aims_at_limits and self._is_due(self.scene.spec.epochs.start)
            is_replayed = self.scene.spec.first_epoch is not None and not is_once
            self._examples = None if is_replayed else CutExamples.of_fit(judge)
            self._is_on = True

    def _is_due(self, position: float) -> bool:
        policy = self.policy
        return policy.stage is not None and policy.fading is None and position >= policy.cut_is_due

    def before_steps(self, position: float) -> None:
        try:
            while self._is_on and self._is_due(position):
                with suppress(RebuildFailed):
                    self._cut()
        except Doubt:
            self._is_on, self.policy.scores = False, None
            raise

    def _measure(self) -> Redundancy:
        scene = self.scene
        if self.policy.silenced:
            raise Doubt("the last cut waits for `prune_epoch`")
        if self._examples is None:
            self._examples = CutExamples.of_fit(scene.judge())
        scene.settle()
        return Redundancy(self.policy.graph, self._examples, scene.settings.fast_step)

    def _cut(self) -> None:
        started = time.perf_counter()
        self._carry_out(self._best(self._measure(), self.policy.choose), started)

    def _best(self, redundancy: Redundancy, choose: Callable[[], Plan]) -> Trial:
        def planner(scores: Scores) -> Plan:
            self.policy.scores = scores
            return choose()

        return redundancy.best(planner, lambda scores: self.scene.choose(planner(scores)))

    def _carry_out(self, trial: Trial, started: float) -> None:
        assert self._examples is not None
        weights = "refitted" if trial.is_refitted else "left as they are, as a refit did no better"
        figure = "loss" if self._examples.has_loss else "squared change of the outputs"
        with self.scene.assigning(trial.values):
            if trial.plan:
                self.scene.recorder.remark(
                    f"chose the channels that others can stand in for, on "
                    f"{len(self._examples.fitted):,} examples, with the weights {weights}: a "
                    f"held-out {figure} of {trial.loss:.3g}, {time.perf_counter() - started:.1f} s"
                )
            self.scene.cut(trial.plan)

    def get_state(self) -> Any:
        return self._is_on

    def set_state(self, state: Any) -> None:
        self._is_on = state
