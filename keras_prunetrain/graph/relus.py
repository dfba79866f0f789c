"""Finding the ReLUs that training and inference can skip."""

from collections import Counter
from typing import Any

import keras

from keras_prunetrain.internals import nodes


def repeated_relus(model: Any) -> list[Any]:
    """The top-level ReLUs that only see a ReLU's output, as after a block's branch has gone."""
    calls = nodes.ordered_nodes(graph) if (graph := nodes.graph_of(model)) else []
    uses = Counter(id(node.operation) for node in calls)
    rectified, repeated = set(), []
    for node in calls:
        layer, again = node.operation, id(node.input_tensors[0]) in rectified
        is_relu = type(layer) is keras.layers.ReLU and layer.max_value is None
        is_relu = is_relu and not (layer.negative_slope or layer.threshold)
        if is_relu or (again and type(layer) is keras.layers.Identity):
            rectified.add(id(node.outputs[0]))
        if is_relu and again and uses[id(layer)] == 1:
            repeated.append(layer)
    return repeated
