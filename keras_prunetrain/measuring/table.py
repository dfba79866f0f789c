"""A table of measured layers, and the latency that it gives any narrower network."""

import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from scipy.optimize import nnls

from keras_prunetrain.measuring.probes import EMPTY, Probe, Shape, probe_for
from keras_prunetrain.policy.constants import ACTIVATION_WORK
from keras_prunetrain.policy.objective import Item
from keras_prunetrain.policy.plan import Prunable

# Each layer is also timed with this share of its inputs, of its outputs, and of both.
NARROW = 0.25
# What isn't a probe's work takes at least this share of a network's time.
LEAST_REST = 0.05
NANOSECONDS = 1e9


class LatencyTable:
    """Between the measured widths, a layer's time is linear in its inputs and in its outputs.

    Norms, activations, pooling and the like are fused differently by each runtime, so they can't
    be timed alone. They share what the probes leave of the whole network's time.
    """

    def __init__(self) -> None:
        self._seconds: dict[Probe, float] = {}
        self._rates: dict[Shape, np.ndarray] = {}
        self._rest_rate = 0.0

    def missing(self, graph: Prunable) -> list[Probe]:
        """The probes to time for `graph`, after the empty one."""
        wanted: dict[Probe, None] = {}
        for full in filter(None, (probe_for(graph, term) for term in graph.terms)):
            inputs, outputs = ((n, _narrow(n)) for n in full[1:])  # type: ignore[arg-type]
            for pair in ((i, o) for i in inputs for o in outputs):
                if full.shape.kind != "depthwise" or pair[0] == pair[1]:
                    wanted[Probe(full.shape, *pair)] = None
        return [EMPTY, *(probe for probe in wanted if probe not in self._seconds)]

    def add(self, graph: Prunable, probes: list[Probe], seconds: Any, whole: float) -> None:
        """`seconds` are those of the `missing` probes, and `whole` those of the network."""
        empty, *others = map(float, seconds)
        self._seconds.update(zip(probes[1:], (max(x - empty, 0.0) for x in others), strict=True))
        self._fit()
        self._rest_rate = 1.0
        parts = list(self._parts(graph))
        timed, rest = (
            sum(x.rate * math.prod(map(len, x.lanes)) for x, is_rest in parts if is_rest == wanted)
            for wanted in (False, True)
        )
        left = max((whole - empty) * NANOSECONDS - timed, LEAST_REST * whole * NANOSECONDS)
        self._rest_rate = left / max(rest, 1)

    def _fit(self) -> None:
        for shape in {probe.shape for probe in self._seconds}:
            own = {probe: x for probe, x in self._seconds.items() if probe.shape == shape}
            inputs, outputs = np.array([probe[1:] for probe in own], float).T
            times = np.array(list(own.values())) * NANOSECONDS
            columns = np.stack([np.ones(len(own)), inputs, outputs, inputs * outputs], 1)
            columns[:, 2:] *= shape.kind != "depthwise"
            # Errors count relative to a layer's time, down to where noise takes over.
            weights = 1 / (times + 20e3)
            self._rates[shape] = nnls(columns * weights[:, None], times * weights)[0]

    def items(self, graph: Prunable) -> list[Item]:
        """In nanoseconds."""
        return [item for item, _ in self._parts(graph) if item.rate]

    def _parts(self, graph: Prunable) -> Iterator[tuple[Item, bool]]:
        for term in graph.terms:
            call, lanes, probe = term.call, term.lanes, probe_for(graph, term)
            if probe is not None and probe.shape in self._rates:
                fixed, each_in, each_out, each_pair = self._rates[probe.shape]
                inputs, outputs = probe.inputs / len(lanes[0]), probe.outputs / len(lanes[-1])
                yield Item(call, (), fixed), False
                yield Item(call, lanes[:1], each_in * inputs), False
                yield Item(call, lanes[-1:], each_out * outputs), False
                yield Item(call, lanes, each_pair * inputs * outputs), False
            elif not isinstance(call.operation, keras.layers.Identity):
                work = term.macs + ACTIVATION_WORK * term.activations
                yield Item(call, lanes, self._rest_rate * work), True

    def get_state(self) -> dict[str, Any]:
        rows = [[*probe.shape, *probe[1:], seconds] for probe, seconds in self._seconds.items()]
        return {"layers": rows, "rest": self._rest_rate}

    def set_state(self, state: dict[str, Any]) -> None:
        rows, self._rest_rate = state["layers"], state["rest"]
        self._seconds = {Probe(Shape(*shape), i, o): seconds for *shape, i, o, seconds in rows}
        self._fit()


def _narrow(width: int) -> int:
    return min(width, 8 * math.ceil(NARROW * width / 8))
