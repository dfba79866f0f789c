"""Families: sets of channels that appear in the same layers, and so are interchangeable."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from keras_prunetrain.graph.union import ChannelUnion


def families(graph: Any, units: np.ndarray, free: np.ndarray) -> list[np.ndarray]:
    """Splits the free units by which lanes they appear in, and how often.

    Args:
        graph: The channel graph.
        units: For each channel, the number of the unit that it belongs to.
        free: For each unit, whether it may be pruned.
    """
    lanes = {id(x.ids): x.ids for x in [*graph.bindings, *graph.lanes.values()]}.values()  # type: ignore[attr-defined]
    # Sums of random 64-bit numbers stand in for the lists of lanes, which would be quadratic.
    marks = np.random.default_rng(0).integers(0, 2**63, len(lanes), dtype=np.uint64)
    signature = np.zeros(len(free), np.uint64)
    for ids, mark in zip(lanes, marks, strict=True):
        np.add.at(signature, units[ids], mark)
    members = np.flatnonzero(free)
    if not len(members):
        return []
    members = members[np.argsort(signature[members], kind="stable")]
    groups = np.split(members, np.flatnonzero(np.diff(signature[members])) + 1)
    return sorted(groups, key=lambda group: group[0])


def units_of(graph: Any, ties: Iterable[tuple[np.ndarray, np.ndarray]] = ()) -> np.ndarray:
    """Joins the channels at the same place in each group, so that groups stay equal, and `ties`."""
    union = ChannelUnion()
    union.fresh(graph.size)
    for left, right in ties:
        union.tie(left, right)
    for binding in graph.bindings:
        if binding.groups > 1:
            parts = binding.ids.reshape(binding.groups, -1)
            union.tie(parts[:1], parts)
    return union.labels()
