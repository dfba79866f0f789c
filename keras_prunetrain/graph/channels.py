"""Channel union: which channels of a model must go, or stay, together."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph import sharing
from keras_prunetrain.graph.caches import cached_channels
from keras_prunetrain.graph.calls import Call, Tensor
from keras_prunetrain.graph.exclusion import matching
from keras_prunetrain.graph.flatten import FlatGraph
from keras_prunetrain.graph.guards import is_guarded
from keras_prunetrain.graph.rules import apply_rule
from keras_prunetrain.graph.site import Binding, Flow, Lane, Norm, Setting, Site, Term, Unfollowable
from keras_prunetrain.graph.tracing.events import Op
from keras_prunetrain.graph.tracing.settling import kept_by, raised_restrictions
from keras_prunetrain.internals.hollowing import is_hollow

MODEL_INPUT = "is tied to the model's input"
MODEL_OUTPUT = "is tied to the model's output"


class ChannelGraph:
    """A model's channels, numbered so that those tied together share a number.

    Args:
        model: A built model.
        exclude: Names or glob patterns of layers whose output channels must stay.
        input_shapes: Shapes of real inputs, for the cost of models with unknown sizes.
        open_ends: Whether the model's own inputs and outputs may lose channels too.
        restrictions: From an earlier graph of this model. Without them, its code is probed anew.

    Attributes:
        size: The number of distinct channels.
        pinned: For each channel, whether it must stay; `reason` says why.
        protected: The calls that can't be followed or were excluded, with the reason.
        grains: For each channel, how many it stands for.
        doubtful: Calls that their rule could read in another way.
        prepared: The steps by which traced code normalizes its kernels.
    """

    def __init__(
        self,
        model: Any,
        exclude: Sequence[str] = (),
        input_shapes: list[tuple[int, ...]] | None = None,
        open_ends: bool = False,
        restrictions: Mapping[Any, int] | None = None,
    ) -> None:
        self.model, self._open_ends = model, open_ends
        self.flat = FlatGraph(model, input_shapes)
        self.calls = self.flat.calls
        self.restrictions = dict(restrictions or {})
        self.blind = sharing.blind_tensors(self.flat)
        self.idle = _idle(self.calls)
        self._excluded = matching(self.flat, exclude)
        self._connect()
        while restrictions is None and self.flat.traces and (raised := raised_restrictions(self)):
            self.restrictions.update(raised)
            self._connect()

    def _connect(self) -> None:
        self.protected: dict[Call, str] = {}
        self.bindings: list[Binding] = []
        self.settings: list[Setting] = []
        self.terms: list[Term] = []
        self.norms: list[Norm] = []
        self.doubtful: set[Call] = set()
        self.prepared: set[Call] = set()

        flat = self.flat
        flow = Flow(reasons=dict.fromkeys(flat.inputs, MODEL_INPUT), batch_size=flat.batch_size)
        axis = 1 if keras.config.image_data_format() == "channels_first" else -1
        for tensor, x in zip(
            flat.inputs, self.model.inputs if self._open_ends else (), strict=False
        ):
            if x.ndim > 1 and x.shape[axis] is not None:
                flow.lanes[tensor] = Lane(axis % x.ndim, flow.union.fresh(x.shape[axis]))
        for call in self.calls:
            self._follow(call, flow)
        items: list[Any] = [*self.bindings, *self.settings, *self.norms]
        sharing.tie_repeated(flat, {id(item.call.operation) for item in items}, flow)
        sharing.tie_reductions(flat, self.norms, flow)
        sharing.tie_variables(flat, self.bindings, self.protected, self.blind, self.prepared, flow)
        self._pin(flow)
        self._drop_repeats()
        self._number(flow)
        if not self._open_ends:
            self.pin(np.flatnonzero(~self._has_role("writes")), "is written by no kernel")
            # Scores come from the weights that read a channel, so these would seem worthless.
            is_read = self._has_role("reads")
            for norm in (norm for norm in self.norms if norm.kind == "reduction"):
                self.pin(norm.ids[~is_read[norm.ids]], f"'{norm.call.name}' mixes channels")

    def _has_role(self, role: str) -> np.ndarray:
        found = np.zeros(self.size, bool)
        for binding in self.with_role(role):
            found[binding.ids] = True
        return found

    def _pin(self, flow: Flow) -> None:
        """Keeps what must stay for a reason that no single rule sees."""
        for tensor in () if self._open_ends else self.flat.outputs:
            flow.pin(tensor, MODEL_OUTPUT)
        for part in self._excluded:
            if isinstance(part, Call):
                self.protected.setdefault(part, f"'{part.name}' is excluded")
            for tensor in part.outputs:
                flow.pin(tensor, f"'{part.name}' is excluded")
        for tensor, reason in kept_by(self.restrictions, self.flat.traces):
            flow.pin(tensor, reason)
        parts: list[Any] = [*self.calls, *self.flat.scopes] if self.flat.out_of_sight else []
        for part in parts:
            layer = part.operation if isinstance(part, Call) else part.model
            if (why := self.flat.out_of_sight.get(id(layer))) is not None:
                for tensor in part.inputs + part.outputs:
                    flow.pin(tensor, why)
        flow.pins += cached_channels(self.flat.scopes, self.bindings, flow)
        for call in self.calls:
            if call.scopes and is_guarded((scope := call.scopes[-1]).model):
                reason = f"'{scope.model.name}' gave other outputs when it was pruned"
                self.protected.setdefault(call, reason)
                for tensor in call.inputs + call.outputs:
                    flow.pin(tensor, reason)
        trained = {id(v) for _, variables in self.flat.applied for v in variables}
        for binding in self.with_role("reads", "writes") if trained else ():
            if id(binding.variable) not in trained and binding.variable.trainable:
                flow.pins.append((binding.ids, f"`train_step` doesn't train '{binding.name}'"))

    def _drop_repeats(self) -> None:
        """A repeat adds only the variables and norms that nothing else has shown."""

        def key(binding: Binding) -> Any:
            return id(binding.variable), binding.axis, binding.role

        shown = {key(binding) for binding in self.bindings if not binding.call.is_repeat}
        extra = {key(b): b for b in reversed(self.bindings) if key(b) not in shown}
        self.bindings = [b for b in self.bindings if not b.call.is_repeat or extra.get(key(b)) is b]
        self.norms = list({(id(x.call.operation), x.axis): x for x in self.norms}.values())

    def with_role(self, *roles: str) -> list[Binding]:
        return [binding for binding in self.bindings if binding.role in roles]

    def reason(self, ids: np.ndarray) -> str | None:
        """Why the first pinned channel among `ids` must stay."""
        pinned = ids[self.pinned[ids]]
        return self._reasons[self._reason_of[pinned[0]]] if len(pinned) else None

    def why_kept(self, tensor: Tensor) -> str | None:
        """Why some of a tensor's channels must stay, if any must."""
        lane = self.lanes.get(tensor)
        return self._laneless.get(tensor) if lane is None else self.reason(lane.ids)

    def pin(self, ids: np.ndarray, reason: str) -> None:
        """Keeps channels for a reason that lies outside the model."""
        ids = ids[~self.pinned[ids]]
        self._reason_of[ids], self.pinned[ids] = len(self._reasons), True
        self._reasons.append(reason)

    def _follow(self, call: Call, flow: Flow) -> None:
        site, terms = Site(call, flow, bool(self.restrictions.get(call.place))), []
        try:
            if call in self.flat.untraceable:
                raise Unfollowable(f"can't be traced ({self.flat.untraceable[call]})")
            if not (call.outputs and call.outputs[0] in self.blind):
                apply_rule(site)
        except Unfollowable as error:
            reason = self.protected[call] = site.describe(str(error))
            for tensor in call.inputs:
                flow.pin(tensor, reason)
            for tensor in call.outputs:
                flow.lanes.pop(tensor, None)
                flow.reasons[tensor] = reason
            terms.append(_opaque_cost(call))
        else:
            if not is_hollow(call.operation):
                self.bindings += site.bindings
                self.norms += site.norms
            self.prepared.update(site.prepared)
            self.settings += site.settings
            terms += site.terms
        if site.is_doubtful:
            self.doubtful.add(call)
        for tensor in call.outputs:
            lanes = (flow.lanes[tensor].ids,) if tensor in flow.lanes else ()
            if not lanes:
                flow.reasons.setdefault(tensor, site.describe("has no channels that could go"))
            if not call.is_view:
                terms.append(
                    Term(call, lanes, activations=tensor.count / math.prod(map(len, lanes)))
                )
        if not call.is_repeat and call not in self.idle:
            self.terms += terms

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
        self.norms = [replace(norm, ids=number(norm.ids)) for norm in self.norms]
        self.grains = np.ones(self.size, int)
        for ids, size in flow.grains:
            np.maximum.at(self.grains, labels[ids], size)
        self.terms = [replace(t, lanes=tuple(map(number, t.lanes))) for t in self.terms]
        self._laneless = flow.reasons
        self._reasons = [reason for _, reason in flow.pins]
        self._reason_of = np.full(self.size, -1)
        for index in reversed(range(len(flow.pins))):
            self._reason_of[labels[flow.pins[index][0]]] = index
        self.pinned = self._reason_of >= 0


def _idle(calls: list[Call]) -> set[Call]:
    """Hollow layers, and whatever serves only them."""
    readers = Counter(tensor for call in calls for tensor in call.inputs)
    idle: set[Call] = set()
    idle_readers: Counter[Tensor] = Counter()
    for call in reversed(calls):
        counts = [(readers[tensor], idle_readers[tensor]) for tensor in call.outputs]
        is_unused = any(n for n, _ in counts) and all(n == idle_n for n, idle_n in counts)
        if is_unused or is_hollow(call.operation):
            idle.add(call)
            idle_readers.update(call.inputs)
    return idle


def _opaque_cost(call: Call) -> Term:
    """A guess at a layer that we don't know: each matrix is used once at each position."""
    if isinstance(call.operation, Op):
        return Term(call, ())
    tensor = max([*call.inputs, *call.outputs], key=lambda tensor: len(tensor.size))
    positions = math.prod(tensor.size[:-1]) * tensor.rows
    matrices = sum(math.prod(v.shape) for v in call.weights if len(v.shape) > 1)
    lookup = isinstance(call.operation, keras.layers.Embedding)
    return Term(call, (), macs=0 if lookup else matrices * positions, weights=matrices)
