"""The stored form of an architecture: the plans that lead to it from the dense model."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from keras_prunetrain.graph.cost import term_sizes
from keras_prunetrain.internals.sublayers import build_tree
from keras_prunetrain.sparsity.plan import Plan, Prunable

FORMAT = "keras-prunetrain-architecture"
VERSION = 2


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


@dataclass(frozen=True)
class Note:
    """A record as a weights file holds it, with the digest of the model that was saved."""

    record: Record
    saved: str | None
    version: int = VERSION

    def to_text(self) -> str:
        header = {"format": FORMAT, "version": self.version, "saved": self.saved}
        plans = list(map(json.loads, self.record.plans))
        return json.dumps({**header, "dense": self.record.dense, "plans": plans})

    @classmethod
    def from_text(cls, text: str) -> "Note":
        stored = json.loads(text)
        if stored["version"] > VERSION:
            raise ValueError(
                "These weights were saved by a newer release; upgrade keras-prunetrain to load "
                f"them. This one reads version {VERSION}. Received: version {stored['version']}"
            )
        record = Record(stored["dense"]).followed_by(*stored["plans"])
        return cls(record, stored.get("saved"), stored["version"])


def entry_for(graph: Prunable, plan: Plan, record: Record) -> Callable[[Any], dict[str, Any]]:
    """From the scripts of a shrinking to its entry after `record`. Call it before the shrinking.

    Where code was traced the entry has those scripts, so that repeating it needs no data. The first
    also says how to build the dense model.
    """
    macs = [term.macs for term in graph.terms]
    left = term_sizes(graph, plan.keep(graph), plan.removed_calls(graph)) @ macs
    share = {"flops_share": float(left / whole) if (whole := term_sizes(graph) @ macs) else 1.0}
    if not graph.flat.traces:
        stored = plan.to_json(graph) | share
        return lambda scripts: stored
    builds = {} if record.plans else {"builds": build_tree(graph.model)}
    return lambda scripts: {"scripts": scripts, **builds, **share}


def digest(layer: Any) -> str:
    """Stands for the shapes of its weights."""
    return hashlib.sha256(repr(shapes_of(layer.weights)).encode()).hexdigest()[:16]


def shapes_of(weights: Any) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(getattr(weight, "shape", ())) for weight in weights)
