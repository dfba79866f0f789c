"""Norms, attention and recurrent layers."""

from keras import layers

from tests.random_graphs.catalogue import part
from tests.random_graphs.ledger import Side


def _sequence(g, x):
    return x.rank == 1 and not x.first


def _norm(g, x, kind, *args, **kwargs):
    """A dead channel still counts in the statistics. Only the budget can fade it out of them."""
    g.ledger.protect(x.channels)
    return g.through(x, kind, *args, epsilon=0.1, **kwargs)


@part(chain=True)
def layer_norm(g, x):
    return _norm(g, x, layers.LayerNormalization, axis=x.axis, center=g.chance(0.7))


@part(lambda g, x: not x.first, chain=True)
def rms_norm(g, x):
    return _norm(g, x, layers.RMSNormalization)


@part(lambda g, x: x.sized, chain=True)
def group_norm(g, x):
    groups = 2 if x.width % 2 == 0 and x.width > 2 else 1
    return _norm(g, x, layers.GroupNormalization, groups, axis=1 if x.first else -1)


@part(_sequence)
def attention(g, x):
    value, shared = g.conv(x, x.width), g.ledger.new(3)
    if g.chance(0.5):
        layer, heads = g.make(layers.MultiHeadAttention, 3, 2), shared
    else:
        layer, heads = g.make(layers.GroupQueryAttention, 2, 6, 3), sorted(shared * 2)
        g.ledger.tie(x.channels, value.channels)
    y = x.but(layer(value=value.tensor, query=x.tensor))
    for dense, read, written in (
        (layer._query_dense, x.channels, heads),
        (layer._key_dense, value.channels, shared),
        (layer._value_dense, value.channels, shared),
    ):
        g.ledger.sides.append(Side(layer, dense.kernel, 0, read, writes=False))
        g.ledger.sides.append(Side(layer, dense.kernel, 1, written, writes=True))
    g.ledger.sides.append(Side(layer, layer._output_dense.kernel, 0, heads, writes=False))
    g.ledger.sides.append(Side(layer, layer._output_dense.kernel, 2, x.channels, writes=True))
    return y


@part(_sequence, chain=True)
def recurrent(g, x):
    kind = g.pick(layers.SimpleRNN, layers.GRU, layers.LSTM)
    y = g.through(x, kind, g.width(), return_sequences=True)
    g.ledger.sides.append(Side(g.layers[-1], g.layers[-1].cell.kernel, 0, x.channels, writes=False))
    return y.but(y.tensor, channels=g.ledger.new(y.tensor.shape[-1], protected=True))
