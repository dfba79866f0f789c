"""Reading weights files from before architecture record 2.

Keras files a nested model's weights under the name of its class. In those files, a pruned subclass
of stock layers that saves its constructor's arguments is filed under the stock class's name.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import keras

from keras_prunetrain.internals.nodes import graph_of
from keras_prunetrain.internals.sublayers import walk
from keras_prunetrain.surgery.history import saves_history


@contextmanager
def under_old_names(model: Any) -> Iterator[None]:
    """For the length of a block, such models in `model` have a class of that name."""
    with ExitStack() as stack:
        for inner in walk(model)[1:]:
            if _was_renamed(inner):
                name = "Sequential" if isinstance(inner, keras.Sequential) else "Functional"
                stack.callback(object.__setattr__, inner, "__class__", type(inner))
                object.__setattr__(inner, "__class__", type(name, (type(inner),), {}))
        yield


def _was_renamed(model: Any) -> bool:
    replayed = [x for x in walk(model) if saves_history(x)]
    return model in replayed and all(graph_of(layer) is not None for layer in replayed)
