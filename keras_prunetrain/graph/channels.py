"""Channel union: which channels of a model must go, or stay, together."""

import dataclasses
import fnmatch
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.flatten import Call, FlatGraph, Tensor
from keras_prunetrain.graph.rules import apply_rule
from keras_prunetrain.graph.site import Binding, Flow, Lane, Setting, Site, Term, Unfollowable

MODEL_INPUT = "is tied to the model's input"
MODEL_OUTPUT = "is tied to the model's output"


class ChannelGraph:
    """A model's channels, numbered so that those tied together share a number.

    Args:
        model: A Functional or Sequential model.
        exclude: Names or glob patterns of layers whose output channels must stay.
        input_shapes: Shapes of real inputs, for the cost of models with unknown sizes.

    Attributes:
        size: The number of distinct channels.
        pinned: For each channel, whether it must stay; `reason` says why.
        protected: The calls that can't be followed or were excluded, with the reason.
    """

    def __init__(
        self,
        model: Any,
        exclude: Sequence[str] = (),
        input_shapes: list[tuple[int, ...]] | None = None,
    ) -> None:
        self.model = model
        self.flat = FlatGraph(model, input_shapes)
        self.calls = self.flat.calls
        self.protected: dict[Call, str] = {}
        self.bindings: list[Binding] = []
        self.settings: list[Setting] = []
        self.terms: list[Term] = []

        flow = Flow(reasons=dict.fromkeys(self.flat.inputs, MODEL_INPUT))
        for call in self.calls:
            self._follow(call, flow)
        self._tie_shared(flow)
        for tensor in self.flat.outputs:
            flow.pin(tensor, MODEL_OUTPUT)
        for call in _matching(self.calls, exclude):
            self.protected.setdefault(call, f"'{call.name}' is excluded")
            for tensor in call.outputs:
                flow.pin(tensor, f"'{call.name}' is excluded")
        self._number(flow)

    def with_role(self, *roles: str) -> list[Binding]:
        return [binding for binding in self.bindings if binding.role in roles]

    def reason(self, ids: np.ndarray) -> str | None:
        """Why the first pinned channel among `ids` must stay."""
        pinned = ids[self.pinned[ids]]
        return self._reasons[self._reason_of[pinned[0]]] if len(pinned) else None

    def _follow(self, call: Call, flow: Flow) -> None:
        site = Site(call, flow)
        try:
            apply_rule(site)
        except Unfollowable as error:
            reason = self.protected[call] = site.describe(str(error))
            for tensor in call.inputs:
                flow.pin(tensor, reason)
            for tensor in call.outputs:
                flow.lanes.pop(tensor, None)
                flow.reasons[tensor] = reason
            self.terms.append(_opaque_cost(call))
        else:
            self.bindings += site.bindings
            self.settings += site.settings
            self.terms += site.terms
        for tensor in call.outputs:
            lanes = (flow.lanes[tensor].ids,) if tensor in flow.lanes else ()
            values = math.prod(tensor.size) / math.prod(map(len, lanes))
            self.terms.append(Term(call, lanes, activations=values))

    def _tie_shared(self, flow: Flow) -> None:
        """Whatever is called twice must look the same at both calls afterwards."""
        calls: dict[int, list[list[Tensor]]] = {}
        stateful = {id(item.call.operation) for item in self.bindings}
        stateful |= {id(item.call.operation) for item in self.settings}
        for call in self.calls:
            if id(call.operation) in stateful:
                calls.setdefault(id(call.operation), []).append(call.inputs + call.outputs)
        for scope in self.flat.scopes:
            calls.setdefault(id(scope.model), []).append(scope.inputs)
        for uses in calls.values():
            for tensors in zip(*uses, strict=False):
                _tie_tensors(tensors, flow)

        # A variable may also be used by another layer, in a way that we don't know.
        users: dict[int, Call] = {}
        foreign = {id(v): why for call, why in self.protected.items() for v in call.weights}
        for binding in self.bindings:
            first = users.setdefault(id(binding.variable), binding.call)
            if first.operation is not binding.call.operation:
                foreign[id(binding.variable)] = f"'{first.name}' shares weights with another layer"
        flow.pins += [
            (b.ids, foreign[id(b.variable)]) for b in self.bindings if id(b.variable) in foreign
        ]

    def _number(self, flow: Flow) -> None:
        labels = flow.union.labels()
        self.size = int(labels.max(initial=-1)) + 1
        numbered: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def number(ids: np.ndarray) -> np.ndarray:
            # One array for each lane, so that equal lanes can be told by identity.
            if id(ids) not in numbered:
                numbered[id(ids)] = (ids, labels[ids])
            return numbered[id(ids)][1]

        replace = dataclasses.replace
        self.lanes = {t: Lane(lane.axis, number(lane.ids)) for t, lane in flow.lanes.items()}
        self.bindings = [replace(b, ids=number(b.ids)) for b in self.bindings]
        self.settings = [replace(s, ids=number(s.ids)) for s in self.settings]
        self.terms = [replace(t, lanes=tuple(map(number, t.lanes))) for t in self.terms]
        self._reasons = [reason for _, reason in flow.pins]
        self._reason_of = np.full(self.size, -1)
        for index in reversed(range(len(flow.pins))):
            self._reason_of[labels[flow.pins[index][0]]] = index
        self.pinned = self._reason_of >= 0


def _tie_tensors(tensors: Sequence[Tensor], flow: Flow) -> None:
    lanes = [flow.lanes[tensor] for tensor in tensors if tensor in flow.lanes]
    places = {
        (len(t.size) - flow.lanes[t].axis, len(flow.lanes[t].ids))
        for t in tensors
        if t in flow.lanes
    }
    if len(lanes) == len(tensors) and len(places) == 1:
        for lane in lanes[1:]:
            flow.union.tie(lanes[0].ids, lane.ids)
        return
    known = (flow.reasons[tensor] for tensor in tensors if tensor in flow.reasons)
    reason = next(known, "feeds a shared layer whose other inputs differ")
    for tensor in tensors:
        flow.pin(tensor, reason)


def _opaque_cost(call: Call) -> Term:
    """A guess at a layer that we don't know: each matrix is used once at each position."""
    size = max((t.size for t in [*call.inputs, *call.outputs]), key=len)
    matrices = sum(math.prod(v.shape) for v in call.weights if len(v.shape) > 1)
    lookup = isinstance(call.operation, keras.layers.Embedding)
    return Term(call, (), macs=0 if lookup else matrices * math.prod(size[:-1]), weights=matrices)


def _matching(calls: list[Call], patterns: Sequence[str]) -> list[Call]:
    matched = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        hits = [
            call
            for call in calls
            if any(
                name == pattern or fnmatch.fnmatchcase(name, pattern)
                for name in (call.name, *call.name.split("/"), *(s.name for s in call.scopes))
            )
        ]
        if not hits:
            names = ", ".join([call.name for call in calls if call.weights][:8])
            raise ValueError(
                "An entry of `exclude` matches no layer. Use a layer's name or a glob pattern; "
                f"this model's first layers with weights are {names}. Received: {pattern!r}"
            )
        matched += hits
    return matched
