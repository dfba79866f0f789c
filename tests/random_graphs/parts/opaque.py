"""Layers that can't be followed. Each mixes channels, so a wrong guess changes the outputs."""

from keras import layers, ops

from tests.random_graphs.catalogue import part


class Roll(layers.Layer):
    """No weights, and the same shape out as in: it looks element-wise."""

    def __init__(self, axis, **kwargs):
        super().__init__(**kwargs)
        self.axis = axis

    def call(self, x):
        return ops.roll(x, 1, self.axis)

    def get_config(self):
        return super().get_config() | {"axis": self.axis}


class Mix(layers.Layer):
    """Has a weight, and an argument that the default `get_config` refuses."""

    def __init__(self, flow, **kwargs):
        super().__init__(**kwargs)
        self.axis = flow.axis
        self.gain = self.add_weight(shape=flow.per_channel_shape, name="gain")

    def call(self, x):
        return ops.flip(x, self.axis) * self.gain


class ReversedReLU(layers.ReLU):
    """Inherits from a layer that can be followed."""

    def call(self, x):
        return ops.flip(super().call(x), (1, -1))


def _apply(g, x, kind, *args, **kwargs):
    return g.opaque(x, g.make(kind, *args, **kwargs)(x.tensor))


@part(chain=True)
def custom_layer(g, x):
    g.reloads = False
    return _apply(g, x, Roll, x.axis)


@part(chain=True)
def custom_layer_with_weights_and_no_config(g, x):
    g.reloads = False
    return _apply(g, x, Mix, x)


@part(chain=True)
def subclass_of_a_stock_layer(g, x):
    g.reloads = False
    return _apply(g, x, ReversedReLU)


@part(chain=True)
def lambda_layer(g, x):
    g.reloads = False
    axis = x.axis
    return _apply(g, x, layers.Lambda, lambda t: ops.flip(t, axis))


@part(chain=True)
def channel_softmax(g, x):
    if x.first or g.chance(0.4):
        return _apply(g, x, layers.Softmax, axis=x.axis)
    if g.chance(0.5):
        return _apply(g, x, layers.Activation, "softmax")
    y = g.conv(x, activation="softmax")
    return g.opaque(y, y.tensor)


@part()
def reduction_over_channels(g, x):
    g.ledger.protect(x.channels)
    return x.but(x.tensor - ops.mean(x.tensor, axis=x.axis, keepdims=True))
