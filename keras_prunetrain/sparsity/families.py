"""Families: sets of channels that appear in the same layers, and so are interchangeable."""

import numpy as np

from keras_prunetrain.graph.channels import ChannelGraph


def families(graph: ChannelGraph, units: np.ndarray, free: np.ndarray) -> list[np.ndarray]:
    """Splits the free units by which lanes they appear in, and how often.

    Args:
        graph: The channel graph.
        units: For each channel, the number of the unit that it belongs to.
        free: For each unit, whether it may be pruned.
    """
    lanes = {id(binding.ids): binding.ids for binding in graph.bindings}.values()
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
