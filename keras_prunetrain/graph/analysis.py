"""`analyze`: what can be pruned in a model, before any training."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.branches import find_branches
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.cost import Cost, term_sizes
from keras_prunetrain.graph.example import example_for, leaves
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.graph.tracing.events import Op
from keras_prunetrain.graph.tracing.tracers import build_for_data


@dataclass(frozen=True, repr=False)
class Analysis:
    """An account of a model. Print it, or read its attributes.

    Attributes:
        flops: Inference FLOPs for one example.
        params: The number of parameters.
        prunable_share: The share of FLOPs that would go if every free channel went.
        layer_flops: FLOPs by layer name, for layers that have any.
        tied: Sets of layers whose output channels go together.
        branches: The names of the adds whose residual branch can be removed.
        protected: Layers that keep their channels, or some of them, with the reason.
        input_shapes: The shape of one example of each input, as the FLOPs were counted.
    """

    flops: float
    params: int
    prunable_share: float
    layer_flops: dict[str, float]
    tied: tuple[tuple[str, ...], ...]
    branches: tuple[str, ...]
    protected: dict[str, str]
    input_shapes: tuple[tuple[int, ...], ...]

    def __repr__(self) -> str:
        width = max(map(len, [*self.layer_flops, *self.protected, ""]))
        sections = {
            "FLOPs by layer": [
                f"{name:<{width}}  {flops:>15,.0f}  {flops / self.flops:6.1%}"
                for name, flops in self.layer_flops.items()
            ],
            "Tied together": [", ".join(names) for names in self.tied],
            "Removable residual branches, by their add": list(self.branches),
            "Protected": [f"{name:<{width}}  {why}" for name, why in self.protected.items()],
        }
        sizes = " and ".join("x".join(map(str, shape or (1,))) for shape in self.input_shapes)
        lines = [
            f"{self.flops:,.0f} FLOPs for an example of {sizes}, {self.params:,} parameters. "
            f"{self.prunable_share:.1%} of the FLOPs can be pruned."
        ]
        for title, rows in sections.items():
            if rows:
                lines += ["", f"{title}:", *(f"  {row}" for row in rows)]
        return "\n".join(lines)


def frozen_channels(graph: ChannelGraph) -> np.ndarray:
    """The channels that a frozen kernel reads or writes. Training can't drive those to zero."""
    frozen = np.zeros(graph.size, bool)
    for binding in graph.with_role("reads", "writes"):
        frozen[binding.ids] |= not binding.variable.trainable
    return frozen


def frozen_share(graph: ChannelGraph) -> float:
    """The share of the FLOPs that is in layers with weights, none of which train."""
    macs = term_sizes(graph) * [term.macs for term in graph.terms]
    weights = [term.call.weights for term in graph.terms]
    frozen = [bool(own) and not any(variable.trainable for variable in own) for own in weights]
    return float(macs @ frozen / max(macs.sum(), 1))


def analyze(model: Any, *, exclude: Sequence[str] = (), data: Any = None) -> Analysis:
    """Shows each layer's cost, what is tied together, and what can't be pruned and why.

    Args:
        model: Any Keras model.
        exclude: Names or glob patterns of layers whose output channels must stay.
        data: One batch, as `train_step` gets it. Needed for a subclassed model that hasn't been
            called yet, takes integers, or has no `call`. It also gives the sizes that the model
            leaves open; without it, those are its preprocessor's, or 224. Text is as long as
            the last that the model trained on.

    Example:
        print(analyze(keras.applications.MobileNetV2(weights=None)))
    """
    if data is not None:
        require_model(model)
        build_for_data(model, data)
    graph = ChannelGraph(model, exclude, input_shapes(model, data))
    graph.flat.require_costs()
    cost, frozen = Cost.of(graph), frozen_channels(graph)
    macs = np.array([term.macs for term in graph.terms])
    layer_flops: dict[str, float] = {}
    for term, value in zip(graph.terms, macs * term_sizes(graph), strict=True):
        if value:
            layer_flops[term.call.name] = layer_flops.get(term.call.name, 0.0) + 2 * float(value)

    # An operation is named by the layers whose channels it holds, if it holds any.
    reasons = {c: why for c, why in graph.protected.items() if not isinstance(c.operation, Op)}
    writers: dict[int, dict[str, None]] = {}
    for binding in graph.with_role("writes"):
        for channel in binding.ids[~graph.pinned[binding.ids]].tolist():
            writers.setdefault(channel, {})[binding.call.name] = None
        if reason := graph.reason(binding.ids):
            reasons.setdefault(binding.call, reason)
        elif frozen[binding.ids].any():
            reasons[binding.call] = "is frozen, or tied to a frozen layer"
    for call in (term.call for term in graph.terms if term.macs and term.weights):
        if reason := graph.why_kept(call.outputs[0]):
            reasons.setdefault(call, reason)

    left = float(macs @ term_sizes(graph, graph.pinned | frozen))
    return Analysis(
        flops=cost.flops,
        params=cost.params,
        prunable_share=1 - left / cost.macs if cost.macs else 0.0,
        layer_flops=layer_flops,
        tied=tuple(dict.fromkeys(tuple(names) for names in writers.values() if len(names) > 1)),
        branches=tuple(dict.fromkeys(b.add.name for b in find_branches(graph) if not b.loses_mask)),
        protected={call.name: reasons[call] for call in graph.calls if call in reasons},
        input_shapes=tuple(dict.fromkeys(tensor.size[1:] for tensor in graph.flat.inputs)),
    )


def input_shapes(model: Any, data: Any) -> list[tuple[Any, ...]] | None:
    if size := getattr(getattr(model, "preprocessor", None), "image_size", None):
        is_first = keras.config.image_data_format() == "channels_first"
        return [(1, None, *size) if is_first else (1, *size, None)]
    return None if data is None else [x.shape for x in leaves(example_for(model).inputs)]
