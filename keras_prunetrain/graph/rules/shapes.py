"""Rules for calls that move, pool or reshape values without mixing channels."""

import math
from typing import Any

import numpy as np

from keras_prunetrain.graph.rules.pointwise import axes, with_count
from keras_prunetrain.graph.site import Lane, Norm, Site, Unfollowable


def spatial(site: Site) -> None:
    """Pooling, padding, cropping and resizing: the channel axis is left alone."""
    site.channels()
    site.output(site.channel_axis, site.input(site.channel_axis))


def reduction(site: Site) -> None:
    reduce(site, site.channels(), site.layer.axis, site.layer.keepdims, can_fade=True)


def reduce(site: Site, lane: Lane, axis: Any, keeps_axes: bool, can_fade: bool) -> None:
    reduced, rank = axes(axis, site.shapes[0]), len(site.shapes[0])
    if lane.axis in reduced:
        if not can_fade:
            raise Unfollowable("mixes channels")
        return site.norms.append(
            Norm(site.call, lane.axis - rank, lane.ids, "reduction", reduced, rank)
        )
    dropped = 0 if keeps_axes else sum(other < lane.axis for other in reduced)
    site.output(lane.axis - dropped, lane.ids)


def permute(site: Site) -> None:
    reorder(site, [0, *site.layer.dims])


def transpose(site: Site) -> None:
    reorder(site, site.layer.axes or range(len(site.output_shape))[::-1])


def reorder(site: Site, order: Any) -> None:
    lane = site.channels()
    site.output([axis % len(order) for axis in order].index(lane.axis), lane.ids)


def expand_dims(site: Site) -> None:
    lane = site.channels()
    added = axes(site.layer.axis, site.output_shape)
    old = [axis for axis in range(len(site.output_shape)) if axis not in added]
    site.output(old[lane.axis], lane.ids)


def squeeze(site: Site) -> None:
    lane = site.channels()
    removed = axes(site.layer.axis, site.shapes[0])
    if lane.axis in removed:
        raise Unfollowable("may squeeze the channel axis")
    site.output(lane.axis - sum(axis < lane.axis for axis in removed), lane.ids)


def flatten(site: Site) -> None:
    lane = site.channels()
    shape, axis = site.shapes[0][1:], lane.axis - 1
    if site.channel_axis == 1:  # Keras moves the channels last before it flattens.
        shape, axis = (*shape[1:], shape[0]), (axis - 1) % len(shape)
    site.output(1, reshaped(site, shape, site.output_shape[1:], axis, lane.ids)[1])


def reshape_layer(site: Site) -> None:
    _reshape(site, "target_shape", site.layer.target_shape)


def reshape_operation(site: Site) -> None:
    _reshape(site, "newshape", site.layer.newshape)


def _reshape(site: Site, key: str, target: Any) -> None:
    lane = site.channels()
    if len(site.shapes) > 1 or len(site.output_shape) < 2:
        raise Unfollowable("reshapes channels out of reach")
    shape = site.shapes[0][1:]
    if None not in shape:
        position, ids = reshaped(site, shape, site.output_shape[1:], lane.axis - 1, lane.ids)
    elif lane.axis == len(shape) and site.output_shape[-1] == len(lane.ids):
        position, ids = -1, lane.ids
    else:
        raise Unfollowable("reshapes a tensor of unknown size")
    site.output(position, ids)
    if target[position] != -1:
        site.setting(key, ids, with_count(target, position))


def reshaped(
    site: Site, shape: Any, target: Any, axis: int, ids: np.ndarray
) -> tuple[int, np.ndarray]:
    """The (negative) output axis that holds the channels after a reshape, and their order on it."""
    if None in shape or None in target or math.prod(shape) != math.prod(target):
        raise Unfollowable("reshapes a tensor of unknown size")
    outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    spans = [
        (position, math.prod(target[:position]), math.prod(target[position:][1:]))
        for position in range(-1, -len(target) - 1, -1)
    ]
    for position, before, after in spans:
        if outer % before == 0 and inner % after == 0:
            return position, np.tile(np.repeat(ids, inner // after), outer // before)
    # The channels are spread over several axes. One of those shrinks, and along the others they
    # go together. It is likelier the last, as for the groups of a shuffle; else the first.
    within = [s for s in spans if s[1] % outer == 0 and s[2] % inner == 0 and target[s[0]] > 1]
    if not within:
        raise Unfollowable("spreads channels over other axes")
    position, before, after = within[-1 if len(within) > 1 and site.reads_otherwise() else 0]
    block = ids.reshape(before // outer, target[position], after // inner)
    site.tie(block[:1, :, :1], block)
    return position, block[0, :, 0]
