"""Where a cut alone would do great harm, smaller images and a lighter cut may do less."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from keras_prunetrain.graph.stem import Size, Stem
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.judge import SUITED, Judge
from keras_prunetrain.moves.base import Scene
from keras_prunetrain.moves.resolution import SmallerImages, possible_sizes, resize, shrinking_line
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.redundancy.cutting import Redundancy

# A cut does great harm if it loses this share of what the model saves of a blind loss.
GREAT_HARM = 1 / 3
# Training wins back much of a cut, and little of what smaller images hide. So their harm counts
# this many times. They can score better straight after the cut, and worse in the end.
LASTING = 2.0


@dataclass(frozen=True)
class SmallerRival:
    """The second plan for a cut at the start: the next smaller size, and a cut for the rest.

    Attributes:
        blind: The loss of a model that gives one answer to every example.
    """

    scene: Scene
    stem: Stem
    size: Size
    blind: float

    @classmethod
    def of(cls, scene: Scene, judge: Judge) -> "SmallerRival | None":
        if not SmallerImages.applies(scene) or scene.architecture.was_resized:
            return None
        if (found := possible_sizes(scene.policy, judge)) is None or not found[1]:
            return None
        with suppress(Doubt):  # `SmallerImages` has said why it keeps the size.
            judge.latest = score = judge.latest or judge.score(scene.policy.graph)
            if (score.explained >= SUITED).all():
                return cls(scene, found[0], found[1][-1], float(score.blind[0]))
        return None

    def better(self, full: Redundancy, measure: Callable[[Prunable], Redundancy]) -> Redundancy:
        """`full`, or else that of the model with smaller images, which it then has."""
        scene, started = self.scene, time.perf_counter()
        dense, cut = full.uncut_loss(), self._cut_loss(full)
        if cut - dense < GREAT_HARM * (self.blind - dense):
            return full
        try:
            with scene.architecture.changing():
                resize(scene, self.stem, self.size, full.examples.held)
                small = measure(scene.analyze())
                harm = max(small.uncut_loss() - dense, 0)
                if dense + LASTING * harm >= cut:
                    raise Doubt("they do more harm")
                if (both := self._cut_loss(small)) + (LASTING - 1) * harm >= cut:
                    raise Doubt("they do more harm")
        except Doubt:
            scene.replan(0.0, None)
            return full
        reason = f"the cut then leaves a held-out loss of {both:.3g}, and else of {cut:.3g}"
        line = f"{shrinking_line(self.stem, self.size)}, as {reason}"
        scene.replan(time.perf_counter() - started, line)
        return small

    def _cut_loss(self, redundancy: Redundancy) -> float:
        limits, graph = self.scene.policy.limits, redundancy.graph
        return redundancy.best_refitted(lambda x: limits.plan(graph, x, Plan(), False)).loss
