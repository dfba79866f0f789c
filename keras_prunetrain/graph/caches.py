"""Layers that can be handed a cache, as attention is when a language model generates text.

Training passes no cache, so no trace shows what becomes of it. The code that makes one takes its
shape from the dense model's settings, and often stacks those of all layers in one tensor.
"""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from keras_prunetrain.graph.calls import Scope
from keras_prunetrain.graph.site import Binding, Flow
from keras_prunetrain.internals.sublayers import walk

# The parameter of `call`, as keras-hub and code ported from Hugging Face name it.
_CACHE = re.compile(r"(^|_)(caches?|past)(_|$)")


def cached_channels(
    scopes: list[Scope], bindings: list[Binding], flow: Flow
) -> Iterator[tuple[np.ndarray, str]]:
    """The channels that a cache has room for, with the reason why they must stay.

    These are the heads: what is written and used up within the innermost layer that takes the
    cache. A layer that writes none can only be caching its input.
    """
    holders = [scope for scope in scopes if _holds_cache(scope)]
    if not holders:
        return
    labels, written = flow.union.labels(), defaultdict(list)
    for binding in bindings:
        for scope in binding.call.scopes if binding.role == "writes" else ():
            written[scope].append(binding.ids)
    for scope in holders:
        reason = f"'{scope.name}' takes a cache for generating, which has a fixed shape"
        inputs, outputs = (
            [flow.lanes[tensor].ids for tensor in tensors if tensor in flow.lanes]
            for tensors in (scope.inputs, scope.outputs)
        )
        leaving = labels[np.concatenate([np.zeros(0, int), *outputs])]
        inner = [ids[~np.isin(labels[ids], leaving)] for ids in written[scope]]
        yield from ((ids, reason) for ids in inner or inputs)


def _holds_cache(scope: Scope) -> bool:
    """A decoder block takes the cache too, but only hands it to its attention."""
    layer = scope.model
    return _takes_cache(layer) and not any(map(_takes_cache, walk(layer)[1:]))


def _takes_cache(layer: Any) -> bool:
    is_layer = isinstance(layer, keras.Layer)
    return is_layer and any(map(_CACHE.search, inspect.signature(type(layer).call).parameters))
