"""Finding the layers that the user's `exclude` names."""

import fnmatch
from collections.abc import Sequence

from keras_prunetrain.graph.calls import Call, Scope
from keras_prunetrain.graph.flatten import FlatGraph


def matching(flat: FlatGraph, patterns: Sequence[str]) -> list[Call | Scope]:
    """What is named by a pattern, or lies in something that is."""
    parts: list[Call | Scope] = [*flat.scopes, *flat.calls]
    matched = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        hits = [
            part
            for part in parts
            if any(name == pattern or fnmatch.fnmatchcase(name, pattern) for name in _names(part))
        ]
        if not hits:
            names = ", ".join([*dict.fromkeys(c.name for c in flat.calls if c.weights)][:8])
            raise ValueError(
                "An entry of `exclude` matches no layer. Use a layer's name or a glob pattern; "
                f"this model's first layers with weights are {names}. Received: {pattern!r}"
            )
        matched += hits
    return matched


def _names(part: Call | Scope) -> list[str]:
    steps = part.name.split("/")
    # The last step of an operation's name is no layer's, and a pattern isn't meant for it.
    if isinstance(part, Call) and hasattr(part.operation, "operands"):
        steps.pop()
    return [*steps, *("/".join(steps[:end]) for end in range(2, len(steps) + 1))]
