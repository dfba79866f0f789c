"""Width specs: a pruned architecture as a small JSON value."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from keras_prunetrain.checks import check_integer
from keras_prunetrain.graph.channels import ChannelGraph
from keras_prunetrain.graph.redundant import can_be_skipped
from keras_prunetrain.policy.plan import Cut, Plan, Prunable
from keras_prunetrain.saving.formats import WIDTH_SPEC
from keras_prunetrain.surgery.layers import RESIZING_SUFFIX


def width_spec(model: Any) -> dict[str, Any]:
    """Describes a model's architecture, for `build_model(..., widths=spec)`.

    Args:
        model: Any Keras model.

    Returns:
        A JSON-able dict. `"widths"` has the output width of each convolution and dense layer.
        `"removed_branches"` has, for each add that lost its branch, the constant left in its
        place (`None` for zero), and `None` for each layer that is skipped. If the model has come
        to shrink its images, `"resolution"` has their height and width after that.

    Example:
        json.dumps(width_spec(model))
    """
    graph = ChannelGraph(model)
    removed: dict[str, list[float] | None] = {}
    more: dict[str, Any] = {"version": 1}  # Version 2 adds nothing but the resolution.
    for call in (call for call in graph.calls if not call.is_repeat):
        layer = call.operation
        if type(layer) is keras.layers.Resizing and layer.name.endswith(RESIZING_SUFFIX):
            more = {"resolution": [layer.height, layer.width]}
        if type(layer) is keras.layers.Identity:
            removed[call.name] = None
        elif _only_shifts(layer) and call.inputs[0] in graph.lanes:
            removed[call.name] = np.ravel(layer.offset).tolist()
    return {
        **WIDTH_SPEC.header,
        "widths": {b.name: len(b.ids) for b in graph.with_role("writes")},
        "removed_branches": removed,
        **more,
    }


def _only_shifts(layer: Any) -> bool:
    is_rescaling = type(layer) is keras.layers.Rescaling
    return is_rescaling and np.ndim(layer.offset) > 0 and np.array_equal(layer.scale, 1)


def plan_for_spec(graph: Prunable, spec: Any) -> Plan:
    """The plan that gives a dense graph the architecture in `spec`."""
    if (
        not isinstance(spec, Mapping)
        or spec.get("format") != WIDTH_SPEC.name
        or "widths" not in spec
    ):
        raise ValueError(
            "`widths` must be a dict from `width_spec(model)`, or the parsed contents of a "
            f"widths.json. Received: {str(spec)[:80]}"
        )
    WIDTH_SPEC.check(spec, "This width spec")
    writers = {binding.name: binding for binding in graph.with_role("writes")}
    widths, removed = spec["widths"], spec.get("removed_branches", {})
    branches = {branch.add.name: branch for branch in graph.branches.values() if branch.gate}
    skippable = {call.name: call for call in graph.calls if can_be_skipped(graph, call)}
    skipped = [skippable[name] for name in removed if name in skippable]
    removed = {name: constant for name, constant in removed.items() if name not in skippable}
    if unknown := [*(set(widths) - set(writers)), *(set(removed) - set(branches))]:
        raise ValueError(
            f"The width spec names layers that '{graph.model.name}' doesn't have; is it for "
            f"another model? Received: {sorted(unknown)[:5]}"
        )

    keep = np.ones(graph.size, bool)
    for name, width in widths.items():
        check_integer(f"widths[{name!r}]", width, 1)
        keep[writers[name].ids[width:]] = False
    keep |= graph.pinned
    for name, width in widths.items():
        if (actual := int(keep[writers[name].ids].sum())) != width:
            raise ValueError(
                f"'{name}' would be {actual} wide. A layer can't outgrow the dense model, layers "
                "joined by an add must agree, and the last one must match `num_classes`. "
                f"Received: {width}"
            )

    cuts = []
    for name, constant in removed.items():
        mask = keep[graph.lanes[branches[name].add.outputs[0]].ids]
        values = np.zeros(len(mask))
        if constant is not None and len(constant) != mask.sum():
            raise ValueError(
                f"The constant of '{name}' needs {mask.sum()} values. Received: {len(constant)}"
            )
        values[mask] = constant or 0
        cuts.append(Cut(*branches[name].key, tuple(values.tolist()) if constant else ()))
    return Plan.keeping(keep, cuts).skipping(graph, skipped)
