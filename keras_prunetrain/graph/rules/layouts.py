"""Rules for TensorFlow's operations in traced code that only move values about."""

import numpy as np

from keras_prunetrain.graph.rules import merges, slices
from keras_prunetrain.graph.rules.operations import fixed, keep_for_constants, only_first
from keras_prunetrain.graph.rules.shapes import reorder, reshaped
from keras_prunetrain.graph.site import Site, Unfollowable
from keras_prunetrain.graph.tracing.events import FixedOperand


def reshape(site: Site) -> None:
    only_first(site)
    lane = site.channels()
    site.output(*reshaped(site, site.shapes[0], site.output_shape, lane.axis, lane.ids))


def transpose(site: Site) -> None:
    only_first(site)
    site.channels()
    reorder(site, fixed(site, 1))


def tile(site: Site) -> None:
    only_first(site)
    lane = site.channels()
    site.output(lane.axis, np.tile(lane.ids, fixed(site, 1)[lane.axis]))


def concatenate(site: Site) -> None:
    rank, parts = len(site.output_shape), site.layer.operands[:-1]
    position = merges.tracked_position(site)
    if position is None or position != fixed(site, -1) % rank - rank:
        if (ids := merges.tie_along(site, position)) is not None and position is not None:
            keep_for_constants(site, parts, position, ids)
        return
    lanes = [
        site.held(part.shape[position], "adds constant channels")
        if isinstance(part, FixedOperand)
        else site.input(position, part)
        for part in parts
    ]
    site.output(position, np.concatenate(lanes))


def stack(site: Site) -> None:
    if (position := merges.tracked_position(site)) is None:
        return site.forward()
    ids, *others = (site.input(position, operand) for operand in range(len(site.shapes)))
    for other in others:
        site.tie(ids, other)
    keep_for_constants(site, site.layer.operands, position, ids)
    axis = position % len(site.shapes[0])
    site.output(axis + (site.layer.attribute("axis") % len(site.output_shape) <= axis), ids)


def unstack(site: Site) -> None:
    lane = site.channels()
    if (axis := site.layer.attribute("axis") % len(site.shapes[0])) == lane.axis:
        raise Unfollowable("takes the channels apart")
    for index in range(len(site.output_shapes)):
        site.output(lane.axis - (axis < lane.axis), lane.ids, index)


def split(site: Site) -> None:
    is_even = site.layer.type == "Split"
    axis = fixed(site, 0 if is_even else 2) % len(site.shapes[0])
    if (lane := site.lane()) is None or lane.axis != axis or len(site.shapes) != 1:
        return site.forward() if len(site.shapes) == 1 else only_first(site)
    edges = np.cumsum([shape[axis] for shape in site.output_shapes])[:-1].tolist()
    if is_even:
        slices.tie_parts(site, lane.ids, len(site.output_shapes))
    else:
        slices.keep_edges(site, lane.ids, edges)
    for index, ids in enumerate(np.split(lane.ids, edges)):
        site.output(axis, ids, index)


def strided_slice(site: Site) -> None:
    only_first(site)
    lane = site.channels()
    key: list[object] = []
    for index, (start, stop, step) in enumerate(
        zip(*(fixed(site, i) for i in (1, 2, 3)), strict=True)
    ):
        names = ("ellipsis", "new_axis", "shrink_axis", "begin", "end")
        dots, new, single, from_start, to_end = (
            site.layer.attribute(f"{name}_mask") >> index & 1 for name in names
        )
        part = slice(None if from_start else start, None if to_end else stop, step)
        key.append(... if dots else None if new else start if single else part)
    slices.fixed_slice(site, lane, key)


def plain_slice(site: Site) -> None:
    only_first(site)
    lane = site.channels()
    pairs = zip(fixed(site, 1), fixed(site, 2), strict=True)
    slices.fixed_slice(site, lane, [slice(a, None if size < 0 else a + size) for a, size in pairs])


def gather(site: Site) -> None:
    if site.layer.operands[0] != 0 or site.layer.attribute("batch_dims"):
        raise Unfollowable("looks values up by the data")
    site.pin_operands(range(1, len(site.shapes)), "uses them as indices")
    lane = site.channels()
    if (axis := fixed(site, 2) % len(site.shapes[0])) == lane.axis:
        raise Unfollowable("picks channels by position")
    added = len(site.output_shape) - len(site.shapes[0])
    site.output(lane.axis + added * (axis < lane.axis), lane.ids)


def depth_to_space(site: Site) -> None:
    """The channels that become one output channel go together; and the other way round."""
    site.channels()
    axis = 1 if site.layer.attribute("data_format") == "NCHW" else -1
    ids, blocks = site.input(axis), site.layer.attribute("block_size") ** 2
    if site.layer.type == "SpaceToDepth":
        return site.output(axis, np.tile(ids, blocks))
    site.output(axis, slices.tie_parts(site, ids, blocks))
