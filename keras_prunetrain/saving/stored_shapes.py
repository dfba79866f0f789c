"""The architecture of a weights file that has no record of it, as far as its shapes tell."""

from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.redundant import can_be_skipped
from keras_prunetrain.internals.weight_files import StoredLayer, WeightsFile, layer_paths
from keras_prunetrain.policy.plan import Cut, Plan, Prunable

_ADVICE = (
    "Is it for another model? If not, save the weights from the whole model that was pruned, or "
    "load its `.keras` file with `keras.models.load_model`."
)


def fits(model: Any, file: WeightsFile) -> bool:
    """Whether the file has just the model's layers with weights, at their present shapes."""
    layers = {path: layer for path, (_, layer) in layer_paths(model).items()}
    for path in layers.keys() | file.layers.keys():
        present = {tuple(v.shape) for v in layers[path].weights} if path in layers else set()
        if path not in file.layers:
            if present:
                return False
        elif not present.issuperset(file.layers[path].shapes.values()):
            return False
    return True


def plan_for_file(graph: Prunable, file: WeightsFile) -> Plan:
    """The plan after which the file fits. It keeps each layer's first channels."""
    stored = _match(graph.model, file)
    cuts = [
        Cut(*branch.key)
        for branch in graph.branches.values()
        if all(id(call.operation) not in stored for call in branch.calls if call.weights)
    ]
    inside = {call.index for call in Plan(cuts=tuple(cuts)).removed_calls(graph)}
    cuts = [cut for cut in cuts if cut.add not in inside]
    keep = np.ones(graph.size, bool)
    for binding in graph.with_role("writes"):
        layer = binding.call.operation
        index = next(i for i, v in enumerate(layer.weights) if v is binding.variable)
        shape = stored[id(layer)].shapes.get(index, ()) if id(layer) in stored else ()
        if len(shape) == len(binding.variable.shape):
            parts = binding.ids.reshape(binding.groups, -1)
            keep[parts[:, shape[binding.axis] // binding.groups :]] = False
    emptied = {key for key, layer in stored.items() if not layer.shapes}
    skipped = [c for c in graph.calls if id(c.operation) in emptied and can_be_skipped(graph, c)]
    plan = Plan.keeping(keep | graph.pinned, cuts).skipping(graph, skipped)

    # Constants aren't in a weights file, and shapes can't tell which of their entries were left.
    shifts = sum("rescaling" in path.rpartition("/")[2] for path in file.layers)
    own = sum(type(x) is keras.layers.Rescaling for _, x in layer_paths(graph.model).values())
    sliced = any(
        setting.key in ("scale", "offset", "mean", "variance") or isinstance(setting.key, int)
        for setting in graph.settings
        if not plan.keep(graph)[setting.ids].all()
    )
    if shifts > own or sliced:
        raise ValueError(
            f"The file has no record of how '{graph.model.name}' was pruned, and its weights "
            f"depend on constants that it doesn't hold. {_ADVICE}"
        )
    return plan


def _match(model: Any, file: WeightsFile) -> dict[int, StoredLayer]:
    """What the file has for each layer, by the layer's `id`: by position, or else by name."""
    paths = layer_paths(model)
    weighted = {path for path, (_, layer) in paths.items() if layer.weights}
    if weighted <= file.layers.keys():
        return {id(paths[path][1]): file.layers[path] for path in weighted}
    by_names = dict(paths.values())
    stored = [layer for layer in file.layers.values() if layer.shapes]
    if unknown := [layer.names[-1] for layer in stored if layer.names not in by_names]:
        raise ValueError(
            f"The file has fewer layers than '{model.name}', and no record of which were removed. "
            f"{_ADVICE} Received: layers named {unknown[:3]}"
        )
    return {id(by_names[x.names]): x for x in file.layers.values() if x.names in by_names}
