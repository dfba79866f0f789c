"""Every kind of convolution."""

from tests.random_graphs.catalogue import channels_last, part


def _below_3d(g, x):
    return x.rank < 3


@part(chain=True, resizes=True)
def strided(g, x):
    return g.conv(x, strides=2)


@part(chain=True)
def dilated(g, x):
    return g.conv(x, kernel_size=2, dilation_rate=2)


@part(chain=True, resizes=True)
def transposed(g, x):
    return g.conv(x, kind="Conv{}DTranspose", strides=g.pick(1, 2))


@part(_below_3d, chain=True)
def depthwise(g, x):
    return g.depthwise(x, g.pick(1, 2, 3))


@part(_below_3d, chain=True)
def separable(g, x):
    return g.conv(x, kind="SeparableConv{}D", depth_multiplier=g.pick(1, 2, 3))


@part(chain=True)
def one_group_per_channel(g, x):
    return g.depthwise(x, g.pick(1, 2), as_groups=True)


@part(chain=True)
def grouped(g, x):
    groups = g.pick(2, 3)
    if x.width % groups or x.width == groups:
        x = g.conv(x, groups * g.pick(2, 3))
    return g.conv(x, groups * g.pick(2, 3), groups=groups)


@part(chain=True)
def unevenly_grouped(g, x):
    x = g.conv(g.conv(x, g.pick(6, 8)), g.pick(6, 8), groups=2)
    for side in g.ledger.sides[-2:]:
        side.may_be_uneven = True
    return g.conv(x)


@part(channels_last, chain=True)
def dense_on_feature_map(g, x):
    return g.dense(x)
