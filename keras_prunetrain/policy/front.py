"""The front of a pretrained network: its first layers, which have much work and few weights."""

import math
from dataclasses import dataclass
from typing import Any

from keras_prunetrain.policy.constants import FRONT_WEIGHTS, LEAST_FRONT_WORK
from keras_prunetrain.policy.objective import STEP_TIME
from keras_prunetrain.policy.plan import Prunable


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


def find_front(graph: Prunable) -> Front | None:
    """The most first layers that hold next to no weights, if they do enough of the work."""
    calls = [call for call in graph.calls if not call.is_repeat]
    allowed = FRONT_WEIGHTS * sum(math.prod(v.shape) for v in graph.model.trainable_weights)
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
    return Front(frozen, last.name, work) if work >= LEAST_FRONT_WORK else None
