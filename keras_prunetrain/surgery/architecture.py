"""The one owner of a model's architecture, and of its history."""

import json
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from keras_prunetrain.backends import Storage, sharing_kernels
from keras_prunetrain.graph.stem import Size, Stem
from keras_prunetrain.internals import optimizers
from keras_prunetrain.internals.classes import OWNER, route_methods
from keras_prunetrain.internals.journal import Journal, overridden
from keras_prunetrain.internals.rewiring import forget_traces
from keras_prunetrain.internals.strategy import strategy_of
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.surgery.handles import Handles, pin_for_handles
from keras_prunetrain.surgery.record import (
    Record,
    entry_for,
    fingerprint,
    resizing_entry,
    shapes_of,
)
from keras_prunetrain.surgery.resolution import resizing_edits
from keras_prunetrain.surgery.shrinking import Shrinking

# By the `id` of a variable and its axis.
Origins = Mapping[tuple[int, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Point:
    """One architecture that the model has had.

    Attributes:
        record: The way here from the dense model.
        weights: The `id` and the shape of each weight, to notice changes that aren't ours.
        origins: For each axis that has shrunk, which of its first entries are left.
        earlier: The point before, if the model can go back to one.
        shrinking: What led here from there.
        owners: The optimizers that had the variables of the branches that went.
    """

    record: Record
    weights: tuple[Any, ...]
    origins: Origins
    earlier: "Point | None" = None
    shrinking: Shrinking | None = None
    owners: Sequence[Any] = ()


class _Leave(Exception):
    pass


class Architecture:
    """Makes every change to a model's widths and depth, in either direction. It outlives `fit`.

    Attributes:
        first: The record of the model as we got it. It can't go back any further.
        version: Rises whenever the variables' storage is replaced, which outdates every trace.
        restores: Rises whenever the user puts other weights in.
        in_budget: The largest architecture that met the budget of the latest `fit`, if one did.
    """

    def __init__(self, model: Any, record: Record | None = None) -> None:
        self.model = model
        self.first = record or Record.starting_at(model)
        self.version = self.restores = 0
        self.in_budget: Record | None = None
        self._point = Point(self.first, _identities(model), {})
        self._visited = {self.first: shapes_of(model.weights)}
        # For each lower resolution: the record before it, and the kernels' fingerprint then.
        self._resized: dict[Record, tuple[Record, str]] = {}
        self._open: tuple[Handles, Journal] | None = None
        self._is_visiting = False
        vars(model)[OWNER] = self
        route_methods(model)

    @staticmethod
    def of(model: Any) -> "Architecture | None":
        """The model's owner, unless its layers have since been added to or replaced."""
        owner = vars(model).get(OWNER)
        return owner if owner and owner._point.weights == _identities(model) else None

    @staticmethod
    def own(model: Any, record: Record | None = None) -> "Architecture":
        """The model's owner, which is new if it had none. Its weights come and go through that."""
        return Architecture.of(model) or Architecture(model, record)

    @staticmethod
    def record_of(model: Any) -> Record:
        owner = Architecture.of(model)
        return owner.record if owner else Record.starting_at(model)

    @property
    def record(self) -> Record:
        return self._point.record

    @property
    def origins(self) -> Origins:
        return self._point.origins

    def record_for(self, weights: Sequence[Any]) -> Record:
        """The architecture that had such weights: the present one, or else the latest.

        Shapes don't show a lower resolution. Weights are taken to be from before that if they are
        the very ones that it found, or if the model has been cut since.
        """
        records, shapes = [self.record, *reversed(self._visited)], shapes_of(weights)
        record = next((x for x in records if self._visited[x] == shapes), self.record)
        if record in self._resized:
            earlier, values = self._resized[record]
            return earlier if record != self.record or values == _kernels(weights) else record
        return record

    @property
    def was_resized(self) -> bool:
        return any(map(self.record.extends, self._resized))

    def graph(self, exclude: Sequence[str] = (), input_shapes: Any = None) -> Prunable:
        """The model's channel graph, with the channels pinned that other models need."""
        graph = Prunable(self.model, exclude, input_shapes)
        pin_for_handles(graph, (self._open[0] if self._open else Handles.of(self.model)).models)
        return graph

    @contextmanager
    def changing(self) -> Iterator[tuple[Handles, Journal]]:
        """If the block raises, the model and its optimizers are exactly as they were before it."""
        if self._open is not None:
            yield self._open
            return
        handles, journal, point = Handles.of(self.model), Journal(), self._point
        storage = Storage(self.model)
        with sharing_kernels(), ExitStack() as stack:
            for optimizer in handles.optimizers:
                stack.enter_context(optimizers.restored_on_error(optimizer))
            self._open = handles, journal
            try:
                yield self._open
            except BaseException:
                journal.undo()
                self._point = point
                raise
            finally:
                self._open = None
                for model in handles.models:
                    forget_traces(model)
        storage.retire(handles.functions)

    def shrink(self, graph: Prunable, plan: Plan) -> None:
        """Removes what `plan` says from the model, whose present graph is `graph`."""
        entry = entry_for(graph, plan, self.record)
        self._shrink(partial(Shrinking.by_plan, graph, plan), entry)

    def resize(self, graph: Prunable, stem: Stem, size: Size) -> None:
        """Has the model shrink its images to `size`. Raises if a handle needs their size."""
        before = self.record, _kernels(self.model.get_weights())
        with self.changing() as (handles, _):
            edits = resizing_edits(graph.flat, stem, size, handles.models)
            shrinker = partial(Shrinking.by_edits, self.model, edits)
            self._shrink(shrinker, resizing_entry(graph, self.record))
        self._resized[self.record] = before

    def _shrink(self, shrinker: Callable[..., Shrinking], entry: Callable[[Any], Any]) -> None:
        before, origins = self.model.variables, dict(self.origins)
        with self.changing() as (handles, journal), self._scope():
            shrinking = shrinker(handles.models, journal)
            gone = set(map(id, before)) - set(map(id, self.model.variables))
            for key, cutter in shrinking.cutters.items():
                for axis, mask, _ in cutter.axes:
                    origins[key, axis] = origins.get((key, axis), np.arange(len(mask)))[mask]
            for variable in (v for v in before if id(v) in gone):
                origins.update({(id(variable), a): np.arange(0) for a in range(variable.ndim)})
            owners = [o for o in handles.optimizers if gone & set(map(id, optimizers.targets(o)))]
            self._follow(handles, shrinking.moves, gone, [])
            references = [weakref.ref(optimizer) for optimizer in owners]
            record = self.record.followed_by(entry(shrinking.scripts))
            self._arrive(Point(record, (), origins, self._point, shrinking, references))

    def go_to(self, record: Record) -> None:
        """Takes the model to any architecture that lies on from `first`.

        Channels that come back have zeros for weights, and fresh optimizer slots.
        """
        if record == self.record:
            return
        with self.changing() as (handles, journal), self._scope():
            while not record.extends(self.record):
                point, before = self._point, set(map(id, self.model.variables))
                assert point.shrinking is not None and point.earlier is not None
                moves = point.shrinking.revert(handles.models, journal)
                back = [v for v in self.model.trainable_variables if id(v) not in before]
                self._follow(handles, moves, set(), back, [owner() for owner in point.owners])
                self._arrive(point.earlier)
            for text in record.plans[len(self.record.plans) :]:
                self._repeat(json.loads(text))

    def _repeat(self, entry: dict[str, Any]) -> None:
        if "scripts" in entry:
            shrinker = partial(Shrinking.by_scripts, self.model, entry["scripts"])
        else:
            graph = Prunable(self.model)
            shrinker = partial(Shrinking.by_plan, graph, Plan.from_json(graph, entry))
        self._shrink(shrinker, lambda scripts: entry)

    @contextmanager
    def visiting(self, record: Record) -> Iterator[None]:
        """Gives the model another architecture, to look at, for the length of a block.

        Optimizers are left alone and no variable is mirrored, so one worker can do this alone.
        """
        version = self.version
        with suppress(_Leave), overridden(self, _is_visiting=True), self.changing():
            self.go_to(record)
            yield
            raise _Leave
        self.version = version

    def _scope(self) -> Any:
        return nullcontext() if self._is_visiting else strategy_of(self.model).scope()

    def _arrive(self, point: Point) -> None:
        self._point = replace(point, weights=_identities(self.model))
        self._visited.pop(point.record, None)
        self._visited[point.record] = shapes_of(self.model.weights)
        self.version += 1

    def _follow(
        self,
        handles: Handles,
        moves: Mapping[int, optimizers.Move],
        gone: set[int],
        back: list[Any],
        owners: Sequence[Any] = (),
    ) -> None:
        """Fits each optimizer to the variables that changed, went or came back."""
        for optimizer in () if self._is_visiting else handles.optimizers:
            wanted = {id(v): v for v in optimizers.targets(optimizer) if id(v) not in gone}
            users = [m for m in handles.models if getattr(m, "optimizer", None) is optimizer]
            order = [v for model in users or [self.model] for v in model.variables]
            present = set(map(id, order))
            if users or any(optimizer is owner for owner in owners):
                wanted.update({id(v): v for v in back if id(v) in present})
            # In the model's order, which is that of the optimizer that loading a file builds.
            if present.issuperset(wanted):
                wanted = {id(v): v for v in order if id(v) in wanted}
            optimizers.retarget(optimizer, list(wanted.values()), moves)


def _kernels(weights: Sequence[Any]) -> str:
    """Stands for their values. Batch norm's statistics may change before the resolution does."""
    return fingerprint([weight for weight in weights if np.ndim(weight) > 1])


def _identities(model: Any) -> tuple[Any, ...]:
    return tuple((id(weight), tuple(weight.shape)) for weight in model.weights)
