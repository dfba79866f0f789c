"""An architecture as a value: the plans that lead to it from the dense model."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_prunetrain.internals.sublayers import build_tree
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Plan, Prunable


@dataclass(frozen=True)
class Record:
    """`dense` is a digest of the dense model's weight shapes; each plan is JSON text."""

    dense: str
    plans: tuple[str, ...] = ()

    @classmethod
    def starting_at(cls, model: Any) -> "Record":
        return cls(digest(model))

    def followed_by(self, *plans: dict[str, Any] | None) -> "Record":
        texts = [json.dumps(plan, sort_keys=True) for plan in plans if plan is not None]
        return Record(self.dense, (*self.plans, *texts))

    def shared(self, other: "Record") -> int:
        """How many plans the two have in common at their start."""
        pairs = enumerate(zip(self.plans, other.plans, strict=False))
        return next((i for i, (a, b) in pairs if a != b), min(len(self.plans), len(other.plans)))

    def extends(self, other: "Record") -> bool:
        return self.dense == other.dense and self.shared(other) == len(other.plans)

    @property
    def flops_share(self) -> float | None:
        """The share of the dense model's FLOPs that the plans leave, if each of them says."""
        shares = [json.loads(plan).get("flops_share") for plan in self.plans]
        return None if None in shares else math.prod(shares)


def entry_for(graph: Prunable, plan: Plan, record: Record) -> Callable[[Any], dict[str, Any]]:
    """From the scripts of a shrinking to its entry after `record`. Call it before the shrinking.

    Where code was traced the entry has those scripts, so that repeating it needs no data. The first
    also says how to build the dense model.
    """
    share = {"flops_share": MACS.cost(graph, plan) / whole if (whole := MACS.cost(graph)) else 1.0}
    if not graph.flat.traces:
        stored = plan.to_json(graph) | share
        return lambda scripts: stored
    builds = _builds(graph, record)
    return lambda scripts: {"scripts": scripts, **builds, **share}


def resizing_entry(graph: Prunable, record: Record) -> Callable[[Any], dict[str, Any]]:
    """Likewise for a lower resolution, whose cost shows only afterwards."""
    builds, shapes = _builds(graph, record), [tensor.size for tensor in graph.flat.inputs]

    def entry(scripts: Any) -> dict[str, Any]:
        after = Prunable(graph.model, (), shapes, restrictions=graph.restrictions)
        return {"scripts": scripts, **builds, "flops_share": MACS.cost(after) / MACS.cost(graph)}

    return entry


def _builds(graph: Prunable, record: Record) -> dict[str, Any]:
    return {} if record.plans else {"builds": build_tree(graph.model)}


def digest(layer: Any) -> str:
    """Stands for the shapes of its weights."""
    return hashlib.sha256(repr(shapes_of(layer.weights)).encode()).hexdigest()[:16]


def fingerprint(weights: Any) -> str:
    """Stands for their values."""
    values = hashlib.sha256()
    for weight in weights:
        values.update(np.asarray(weight).tobytes())
    return values.hexdigest()


def shapes_of(weights: Any) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(getattr(weight, "shape", ())) for weight in weights)
