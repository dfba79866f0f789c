"""Loading a pruned layer: its dense form is constructed, and the pruning is repeated on that."""

import json
from collections.abc import Callable
from typing import Any

import keras

from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.sublayers import build_from_tree, walk
from keras_prunetrain.surgery.history import VERSION
from keras_prunetrain.surgery.shrinking import Shrinking


def replay(construct: Callable[[], Any], text: str) -> Any:
    """`text` is what `history.py` put in the layer's config."""
    stored = json.loads(text)
    if stored["version"] > VERSION:
        raise ValueError(
            "This model was saved by a newer release; upgrade keras-prunetrain to load it. "
            f"This one reads version {VERSION}. Received: version {stored['version']}"
        )
    layer = construct()
    build_from_tree(layer, stored["builds"])
    Shrinking.by_scripts(layer, stored["scripts"], [], Journal())
    parts = walk(layer)
    for index, part in enumerate(parts):
        if part.trainable == (index in stored["frozen"]):
            part.trainable = not part.trainable
    for index, policy in stored.get("quantized", ()):
        parts[index].dtype_policy = keras.dtype_policies.deserialize(policy)
    return layer
