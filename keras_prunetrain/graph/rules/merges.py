"""Rules for calls that combine tensors."""

import keras
import numpy as np

from keras_prunetrain.graph.rules.pointwise import constant
from keras_prunetrain.graph.site import Site, Unfollowable
from keras_prunetrain.internals.nodes import node_arguments


def merge(site: Site) -> None:
    """Value-by-value combination, with broadcasting: channels in the same place are tied."""
    tie_along(site, tracked_position(site))


def binary_operation(site: Site) -> None:
    """`merge`, where an operand may also be a constant."""
    position = tracked_position(site)
    ids = tie_along(site, position)
    args, kwargs = node_arguments(site.call.node, lambda x: x)
    if kwargs:
        raise Unfollowable("is called with keyword arguments")
    if position is not None and ids is not None:
        for index, value in enumerate(args):
            if not isinstance(value, keras.KerasTensor):
                constant(site, index, value, position, ids)


def concatenate(site: Site) -> None:
    args, _ = node_arguments(site.call.node, lambda x: x)
    if not args or len(keras.tree.flatten(args[0])) != len(site.shapes):
        raise Unfollowable("concatenates a constant")
    position = tracked_position(site)
    rank = len(site.output_shape)
    if position is None or position != site.layer.axis % rank - rank:
        tie_along(site, position)
    else:
        parts = [site.input(position, operand) for operand in range(len(site.shapes))]
        site.output(position, np.concatenate(parts))


def tracked_position(site: Site) -> int | None:
    """The channel axis of the widest operand, counted from the end as broadcasting does."""
    lanes = [(site.lane(i), len(shape)) for i, shape in enumerate(site.shapes)]
    tracked = [(len(lane.ids), lane.axis - rank) for lane, rank in lanes if lane is not None]
    return max(tracked)[1] if tracked else None


def tie_along(site: Site, position: int | None) -> np.ndarray | None:
    if position is None:
        site.forward()
        return None
    width = site.output_shape[position]
    tied = []
    for operand, shape in enumerate(site.shapes):
        if len(shape) >= -position and (shape[position] != 1 or width == 1):
            tied.append(site.input(position, operand))
        else:
            site.pin_operands([operand], "broadcasts it")
    if not tied:
        raise Unfollowable("broadcasts its input against a constant")
    for ids in tied[1:]:
        site.tie(tied[0], ids)
    site.output(position, tied[0])
    return tied[0]
