"""Layers that hold a value for each channel."""

from keras import layers

from tests.random_graphs.catalogue import part


@part(chain=True)
def prelu(g, x):
    options = [x.spatial_axes, x.spatial_axes + [x.axis]] + [None] * x.sized
    return g.through(x, layers.PReLU, shared_axes=g.pick(*options))


@part(chain=True)
def normalization(g, x):
    given = {"mean": g.constant(x.width).tolist(), "variance": g.constant(x.width).tolist()}
    return g.through(x, layers.Normalization, axis=x.axis, **g.pick(given, {}))


@part(chain=True)
def rescaling(g, x):
    scale, offset = (g.pick(0.7, g.constant(x.per_channel_shape).tolist()) for _ in range(2))
    return g.through(x, layers.Rescaling, scale, offset)


@part(chain=True)
def batch_norm(g, x):
    return g.batch_norm(x, scale=g.chance(0.5), center=g.chance(0.5))


@part()
def pre_activation_block(g, x):
    y = g.conv(g.activation(g.batch_norm(x)), x.width)
    return g.merge(g.make(layers.Add), x, y)
