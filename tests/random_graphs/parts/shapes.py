"""Layers that move values about."""

import math

from keras import layers, ops

from tests.random_graphs.catalogue import part, sized


def _sized_channels_last(g, x):
    return x.sized and not x.first


def _swap_format(g, x, with_op):
    axes = x.spatial_axes + [1] if x.first else [x.axis] + x.spatial_axes
    if with_op:
        return x.but(ops.transpose(x.tensor, [0, *axes]), first=not x.first)
    return x.but(g.make(layers.Permute, axes)(x.tensor), first=not x.first)


@part(chain=True, resizes=True)
def pooling(g, x):
    return g.spatial(x, g.pick("MaxPooling{}D", "AveragePooling{}D"), 2, padding="same")


@part(lambda g, x: x.rank > 1 or not x.first, chain=True)
def padding_and_cropping(g, x):
    x = g.spatial(x, "ZeroPadding{}D", 2)
    x = g.conv(x, kernel_size=3, padding="valid")
    return g.through(x, layers.Cropping1D, 1) if x.rank == 1 else g.spatial(x, "Cropping{}D", 1)


@part(lambda g, x: x.rank > 1 or not x.first, chain=True, resizes=True)
def up_sampling(g, x):
    return g.through(x, layers.UpSampling1D) if x.rank == 1 else g.spatial(x, "UpSampling{}D")


@part(chain=True)
def dropout(g, x):
    return g.through(x, g.pick(layers.Dropout, layers.GaussianNoise), 0.3)


@part(_sized_channels_last, chain=True)
def reshape_of_spatial_axes(g, x):
    length = g.pick(-1, math.prod(x.size))
    y = g.dense(g.through(x, layers.Reshape, (length, x.width)))
    return g.through(y, layers.Reshape, (*x.size, y.width))


@part(_sized_channels_last, chain=True, resizes=True)
def reshape_that_merges_channels(g, x):
    channels = x.channels * x.size[-1]
    shape = (*x.size[:-1], 1, g.pick(-1, len(channels)))
    return g.conv(x.but(g.make(layers.Reshape, shape)(x.tensor), channels=channels))


@part(_sized_channels_last, chain=True, resizes=True)
def reshape_that_splits_channels(g, x):
    x = g.conv(x, 6)
    shape = (*x.size[:-1], x.size[-1] * 2, 3)
    g.ledger.tie(x.channels[:3], x.channels[3:])
    return g.conv(x.but(g.make(layers.Reshape, shape)(x.tensor), channels=x.channels[:3]))


@part(chain=True)
def permute_to_the_other_format(g, x):
    x = g.batch_norm(_swap_format(g, x, with_op=False))
    if not x.first or g.chance(0.3):
        x = g.conv(x)
    return _swap_format(g, x, with_op=False)


@part()
def transpose_op(g, x):
    return _swap_format(g, g.batch_norm(_swap_format(g, x, with_op=True)), with_op=True)


@part(sized, chain=True, resizes=True)
def permute_that_hides_channels(g, x):
    x = g.opaque(x, _swap_format(g, x, with_op=False).tensor)
    return g.conv(g.batch_norm(x) if g.chance(0.3) else x)
