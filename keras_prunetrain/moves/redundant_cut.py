"""A trained network is cut at once, where the channels that stay can stand in for the others."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from keras_prunetrain.graph.head import find_head
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.moves.base import Move, RebuildFailed, Scene
from keras_prunetrain.moves.deep_cut import SmallerRival
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import Scores
from keras_prunetrain.redundancy.cutting import Redundancy, Trial
from keras_prunetrain.redundancy.examples import CutExamples


class RedundantCut(Move):
    """It makes each stage's cut in one go. If it can't, gradients choose and the stage fades."""

    name = "redundancy"
    otherwise = "gradients will choose the channels, which then fade out"
    _is_on = False
    _examples: CutExamples | None = None
    _rival: SmallerRival | None = None

    @classmethod
    def applies(cls, scene: Scene) -> bool:
        return scene.policy.is_trained and scene.settings.max_drop is None

    def at_start(self, judge: Judge) -> None:
        if self.policy.cuts:
            # A stream's first batches are at hand only now. But where a run can be resumed, its
            # later cuts read them again, so that they get the same examples either way.
            is_once = self.policy.aims_at_limits and self._is_due(self.scene.spec.epochs.start)
            if is_once or self.scene.spec.first_epoch is None:
                self._examples = CutExamples.of_fit(judge)
                if is_once and self._examples.has_loss:
                    self._rival = SmallerRival.of(self.scene, judge)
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

    def _measure(self, graph: Prunable | None = None) -> Redundancy:
        scene, graph = self.scene, graph or self.policy.graph
        if self.policy.silenced:
            raise Doubt("the last cut waits for `prune_epoch`")
        examples = self._examples or CutExamples.of_fit(scene.judge())
        scene.announce("looking for channels that others can stand in for")
        scene.settle()
        return Redundancy(graph, examples, scene.settings.fast_step, find_head(graph) is not None)

    def _cut(self) -> None:
        started, redundancy = time.perf_counter(), self._measure()
        rival, self._rival = self._rival, None
        if rival is not None:
            redundancy = rival.better(redundancy, self._measure)
        if self.policy.stage is not None:
            self._carry_out(redundancy, self._best(redundancy, self.policy.choose), started)
        if self.policy.stage is None and self.scene.settings.max_drop is None:
            self._examples = None

    def _best(self, redundancy: Redundancy, choose: Callable[[], Plan]) -> Trial:
        def planner(scores: Scores) -> Plan:
            self.policy.scores = scores
            return choose()

        return redundancy.best(planner, lambda scores: self.scene.choose(planner(scores)))

    def _carry_out(self, redundancy: Redundancy, trial: Trial, started: float) -> None:
        examples = redundancy.examples
        weights = "refitted" if trial.is_refitted else "left as they are, as a refit did no better"
        figure = "loss" if examples.has_loss else "squared change of the outputs"
        with self.scene.assigning(trial.values):
            if trial.plan:
                self.scene.recorder.remark(
                    f"chose the channels that others can stand in for, on "
                    f"{len(examples.fitted):,} examples, with the weights {weights}: a "
                    f"held-out {figure} of {trial.loss:.3g}, {time.perf_counter() - started:.1f} s"
                )
            self.scene.cut(trial.plan)

    def get_state(self) -> Any:
        return self._is_on

    def set_state(self, state: Any) -> None:
        self._is_on = state
