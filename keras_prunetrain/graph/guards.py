"""Marks on the layers whose outputs a rebuild was found to change."""

from typing import Any

_GUARD = "_prunetrain_guarded"


def guard(layer: Any) -> None:
    """From now on, every channel that the layer's own code touches stays."""
    vars(layer)[_GUARD] = True


def is_guarded(layer: Any) -> bool:
    return _GUARD in vars(layer)
