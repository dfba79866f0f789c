"""Indexing. A Functional model's indices can be rewritten; those in the user's code can't."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_prunetrain.graph.site import Lane, Site, Unfollowable
from keras_prunetrain.internals.nodes import node_arguments

# A cut at no simple fraction of the width is taken to be at a fixed place.
MOST_PARTS = 8


def get_item(site: Site) -> None:
    args, _ = node_arguments(site.call.node, lambda x: x)
    if len(site.shapes) != 1:
        raise Unfollowable("takes its indices from the data")
    lane = site.channels()
    key = list(args[1]) if isinstance(args[1], tuple) else [args[1]]
    place, part = _follow(site, key, lane)
    start, stop, step = part.indices(len(lane.ids))
    if step == 1 and place is not None and part != slice(None):

        def narrowed(mask: np.ndarray) -> tuple[Any, ...]:
            bounds = slice(int(mask[:start].sum()), int(mask[:stop].sum()))
            return (*key[:place], bounds, *key[place + 1 :])

        site.setting(1, lane.ids, narrowed)


def fixed_slice(site: Site, lane: Lane, key: Sequence[Any]) -> None:
    start, stop, step = _follow(site, key, lane)[1].indices(len(lane.ids))
    if step == 1 and (edges := [edge for edge in (start, stop) if 0 < edge < len(lane.ids)]):
        keep_edges(site, lane.ids, edges)


def keep_edges(site: Site, ids: np.ndarray, edges: Sequence[int]) -> None:
    """Keeps cuts where they are: at their share of the width, or else at their number."""
    parts = len(ids) // math.gcd(len(ids), *edges)
    if parts <= MOST_PARTS and not site.reads_otherwise():
        tie_parts(site, ids, parts)
    else:
        site.pin(ids[: max(edges, default=0)], "slices channels at a fixed place")


def tie_parts(site: Site, ids: np.ndarray, count: int) -> np.ndarray:
    """Ties the same place in `count` equal parts, which therefore stay equal. Returns the first."""
    parts = ids.reshape(count, -1)
    site.tie(parts[:1], parts)
    return parts[0]


def _follow(site: Site, key: Sequence[Any], lane: Lane) -> tuple[int | None, slice]:
    """Passes the channels that `key` takes on. Returns their place in it, and their slice."""
    (place, axis, part), ids = _locate(site, key, lane), lane.ids
    site.output(axis, ids[part])
    if part.step not in (None, 1):  # Each run of `step` channels goes together.
        if part.stop is not None or len(ids) % part.step or not 0 <= (part.start or 0) < part.step:
            raise Unfollowable("slices channels by position")
        runs = ids.reshape(-1, part.step)
        site.tie(runs[:, :1], runs)
    return place, part


def _locate(site: Site, key: Sequence[Any], lane: Lane) -> tuple[int | None, int, slice]:
    """The place in `key` that indexes the channels, their axis afterwards, and that slice."""
    if not all(part is None or part is ... or isinstance(part, slice | int) for part in key):
        raise Unfollowable("indexes with more than plain slices")
    unnamed = len(site.shapes[0]) - sum(isinstance(part, slice | int) for part in key)
    before = after = 0
    for place, part in enumerate(key):
        if part is ... and before + unnamed > lane.axis:
            break
        if part is not None and part is not ... and before == lane.axis:
            if isinstance(part, int) or not len(lane.ids[part]):
                raise Unfollowable("picks channels by position")
            return place, after, part
        before += unnamed if part is ... else part is not None
        after += unnamed if part is ... else not isinstance(part, int)
    return None, after + lane.axis - before, slice(None)
