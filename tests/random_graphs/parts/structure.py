"""Nested models, sharing, freezing and emptied residual branches."""

import keras
from keras import layers

from tests.random_graphs.catalogue import grow, part


def _inner(x):
    return x.but(keras.Input(x.tensor.shape[1:]))


def _functional(g, x, **kwargs):
    inner = _inner(x)
    y = grow(g, g.conv(inner) if g.chance(0.5) else inner, **kwargs)
    model = g.make(keras.Model, inner.tensor, y.tensor)
    return model, y


@part(nests=True, resizes=True)
def nested_functional(g, x):
    model, y = _functional(g, x)
    return y.but(model(x.tensor))


@part(nests=True, resizes=True)
def nested_sequential(g, x):
    start = len(g.layers)
    y = grow(g, _inner(x), count=2, chain=True)
    head = [keras.Input(x.tensor.shape[1:])] if g.chance(0.5) else []
    return y.but(g.make(keras.Sequential, head + g.layers[start:])(x.tensor))


@part()
def nested_model_with_two_ends(g, x):
    other = g.conv(x)
    a, b = _inner(x), _inner(other)
    left, right = g.conv(g.concatenate(a, b)), g.batch_norm(b)
    model = g.make(keras.Model, [a.tensor, b.tensor], [left.tensor, right.tensor])
    tensors = model([x.tensor, other.tensor])
    return g.concatenate(left.but(tensors[0]), right.but(tensors[1]))


@part(nests=True)
def nested_model_called_twice(g, x):
    before, g.called_twice = g.called_twice, True
    model, y = _functional(g, x, keep_size=True)
    g.called_twice = before
    other = g.conv(x, x.width)
    g.ledger.tie(x.channels, other.channels)
    return g.concatenate(y.but(model(x.tensor)), y.but(model(other.tensor)))


@part()
def layer_called_twice(g, x):
    other = g.conv(x, x.width)
    y = g.conv(x) if g.chance(0.7) else g.batch_norm(x)
    shared = g.layers[-1]
    g.ledger.tie(x.channels, other.channels)
    return g.concatenate(y, y.but(shared(other.tensor)))


@part()
def layer_called_on_its_own_output(g, x):
    y = g.conv(x, x.width)
    g.ledger.tie(x.channels, y.channels)
    return y.but(g.layers[-1](y.tensor))


@part()
def layer_shared_with_a_nested_model(g, x):
    # Keras loads such a layer as two, and finds weights for only one of them.
    g.reloads = False
    inner = _inner(x)
    y = g.conv(inner, x.width)
    shared = g.layers[-1]
    model = g.make(keras.Model, inner.tensor, y.tensor)
    g.ledger.tie(x.channels, y.channels)
    return y.but(shared(model(x.tensor)))


@part()
def activation_shared_between_widths(g, x):
    shared = g.make(layers.LeakyReLU)
    y = g.conv(x.but(shared(x.tensor)), x.width + 1)
    return y.but(shared(y.tensor))


@part(nests=True, resizes=True)
def frozen_backbone(g, x):
    model, y = _functional(g, x)
    model.trainable = False
    return y.but(model(x.tensor))


@part(chain=True)
def frozen_layers(g, x):
    return g.batch_norm(g.conv(x, trainable=False), trainable=False)


@part(lambda g, x: not (g.called_twice or g.in_code))
def emptied_branch(g, x):
    start, sides = len(g.layers), len(g.ledger.sides)
    y = g.activation(g.batch_norm(x)) if g.chance(0.3) else x
    if g.chance(0.7):
        y = g.activation(g.batch_norm(g.conv(y)))
    y = g.conv(y, x.width)
    if g.chance(0.6):
        y = g.batch_norm(y)
    g.emptied += g.layers[start:]
    # These kernels will be zero throughout, so they have no say in which channels live.
    del g.ledger.sides[sides:]
    operands = g.pick((x, y), (y, x))
    if g.chance(0.3):
        return g.merge(lambda t: t[0] + t[1], *operands)
    g.emptied_adds.append(g.make(layers.Add))
    return g.merge(g.emptied_adds[-1], *operands)
