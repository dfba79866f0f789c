"""Rules for norms whose statistics run over channels. The step fades a channel out of them."""

import numpy as np

from keras_prunetrain.graph import kinds
from keras_prunetrain.graph.rules.pointwise import axes, elementwise
from keras_prunetrain.graph.rules.slices import tie_parts
from keras_prunetrain.graph.site import Norm, Site, Unfollowable


def layer_normalization(site: Site) -> None:
    """Also RMS norm."""
    elementwise(site)
    normalized = axes(site.layer.axis, site.shapes[0])
    if (lane := site.lane()) is not None and lane.axis in normalized:
        _normalize(site, lane.axis, lane.ids, normalized.index(lane.axis))


def group_normalization(site: Site) -> None:
    layer = site.layer
    if len(site.shapes) != 1:
        raise Unfollowable("takes more than one tensor")
    ids = site.input(layer.axis)
    site.output(layer.axis, ids)
    if layer.groups == len(ids):  # Instance norm: each channel has statistics of its own.
        site.setting("groups", ids)
        for variable in layer.weights:
            site.weight(variable, 0, ids)
    else:
        tie_parts(site, ids, layer.groups)
        _normalize(site, layer.axis % len(site.shapes[0]), ids, 0)


def _normalize(site: Site, axis: int, ids: np.ndarray, weight_axis: int) -> None:
    if not kinds.has_rule(site.layer):
        raise Unfollowable("mixes channels")
    for variable in site.layer.weights:
        site.weight(variable, weight_axis, ids)
    site.norms.append(Norm(site.call, axis - len(site.shapes[0]), ids))
