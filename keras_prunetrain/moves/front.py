"""After the cut, the first layers of a pretrained network stop training."""

import math
from dataclasses import dataclass
from typing import Any

from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.judge import SUITED, Judge
from keras_prunetrain.moves.base import Move, Scene
from keras_prunetrain.policy.objective import STEP_TIME
from keras_prunetrain.policy.plan import Prunable

# The front is the first layers with this share of the weights, or with up to that share while they
# do at most half of the work. A larger front leaves too little that can adapt to the task.
FRONT_WEIGHTS, MOST_FRONT_WEIGHTS = 0.01, 0.03
# With less of the work, it isn't worth freezing.
LEAST_FRONT_WORK = 0.15


@dataclass(frozen=True)
class Front:
    """Layers that the backward pass needn't reach.

    Attributes:
        variables: Their trainable ones.
        last: The name of the last layer.
        work: Their share of the time of a forward pass.
    """

    variables: list[Any]
    last: str
    work: float


class FrozenFront(Move):
    """They have much of the work and few weights. It takes features that already suit the task."""

    name = "front"
    otherwise = "the first layers will go on training after the cut"
    _is_allowed = _is_said = False
    _found: tuple[Prunable, Front | None] | None = None

    @classmethod
    def applies(cls, scene: Scene) -> bool:
        """Not under `max_drop`: it cuts many times, and frozen layers couldn't recover."""
        return scene.is_pretrained and scene.settings.max_drop is None

    def at_start(self, judge: Judge) -> None:
        graph = self.policy.graph
        if not self.policy.cuts:
            return
        is_in_sight = find_front(graph) is not None  # The cut may yet make one.
        score = judge.latest or (judge.score(graph) if is_in_sight else None)
        self._is_allowed = score is not None and bool(score.explained[0] >= SUITED)
        if is_in_sight and not self._is_allowed:
            raise Doubt("the pretrained features don't do the task well enough yet")

    def _front(self) -> Front | None:
        policy = self.policy
        if not (self._is_allowed and policy.cuts) or policy.stage is not None or policy.silenced:
            return None
        if self._found is None or self._found[0] is not policy.graph:
            self._found = policy.graph, find_front(policy.graph)
        return self._found[1]

    def frozen(self) -> list[Any]:
        return front.variables if (front := self._front()) else []

    def before_steps(self, position: float) -> None:
        if not self._is_said and (front := self._front()):
            self._is_said = True
            self.scene.recorder.remark(
                f"the layers up to '{front.last}', {front.work:.0%} of the work, stop training "
                "for the rest of this run"
            )

    def get_state(self) -> Any:
        return self._is_allowed

    def set_state(self, state: Any) -> None:
        self._is_allowed = state


def find_front(graph: Prunable) -> Front | None:
    """The most first layers that hold next to no weights, if they do enough of the work."""
    small, large = (_front_within(graph, x) for x in (FRONT_WEIGHTS, MOST_FRONT_WEIGHTS))
    front = large if large and large.work <= 0.5 else small
    return front if front and front.work >= LEAST_FRONT_WORK else None


def _front_within(graph: Prunable, share: float) -> Front | None:
    calls = [call for call in graph.calls if not call.is_repeat]
    allowed = share * sum(math.prod(v.shape) for v in graph.model.trainable_weights)
    last_read = {tensor: call.index for call in calls for tensor in call.inputs}
    last_use = {id(v): call.index for call in calls for v in call.weights}
    variables: dict[int, Any] = {}
    found, needed_until = None, 0
    for call in calls:
        own = {id(v): v for v in call.weights if v.trainable and id(v) not in variables}
        if (allowed := allowed - sum(math.prod(v.shape) for v in own.values())) < 0:
            break
        variables.update(own)
        needed_until = max(needed_until, 0, *(last_use[key] for key in own))
        # It ends between blocks: where later layers need nothing but this one's outputs.
        if variables and needed_until <= call.index:
            found = call, list(variables.values())
        needed_until = max(needed_until, 0, *(last_read.get(x, 0) for x in call.outputs))
    if found is None:
        return None
    last, frozen = found
    items = (x for x in STEP_TIME.items(graph) if x.call and x.call.index <= last.index)
    work = sum(x.rate * math.prod(map(len, x.lanes)) for x in items) / STEP_TIME.cost(graph)
    return Front(frozen, last.name, work)
