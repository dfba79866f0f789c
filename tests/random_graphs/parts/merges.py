"""Concatenations, element-wise merges, broadcasts and operators."""

from keras import layers, ops

from tests.random_graphs.catalogue import grow, part


def _branch(g, x, width=None, **kwargs):
    if g.chance(0.4):
        x = grow(g, x, keep_size=True)
    return g.conv(x, width, **kwargs)


def _merge_with_branch(g, x, kind, **kwargs):
    operands = [x, _branch(g, x, x.width, **kwargs)]
    g.random.shuffle(operands)
    return g.merge(g.make(kind), *operands)


@part(nests=True)
def concatenation(g, x):
    return g.concatenate(_branch(g, x), x)


@part()
def concatenation_of_a_tensor_twice(g, x):
    return g.concatenate(x, x) if g.chance(0.5) else g.concatenate(x, g.conv(x), x)


@part()
def nested_concatenation(g, x):
    inner = g.batch_norm(g.concatenate(x, g.conv(x)))
    return g.concatenate(g.conv(inner), inner)


@part()
def concatenation_into_add(g, x):
    left, right = g.conv(x, 3), g.conv(x, 4)
    other = g.conv(x, 7) if g.chance(0.5) else g.concatenate(g.conv(x, 5), g.conv(x, 2))
    return g.merge(g.make(layers.Add), g.concatenate(left, right), other)


@part(resizes=True)
def concatenation_on_a_spatial_axis(g, x):
    axis = g.pick(*x.spatial_axes) - g.pick(0, x.rank + 2)
    return g.merge(g.make(layers.Concatenate, axis=axis), x, g.conv(x, x.width))


@part(nests=True)
def add(g, x):
    return _merge_with_branch(g, x, layers.Add)


@part(nests=True)
def multiply(g, x):
    return _merge_with_branch(g, x, layers.Multiply, activation="tanh")


@part(nests=True)
def subtract(g, x):
    return _merge_with_branch(g, x, layers.Subtract)


@part()
def average(g, x):
    return g.merge(g.make(layers.Average), x, g.conv(x, x.width), g.conv(x, x.width))


@part(nests=True)
def maximum_or_minimum(g, x):
    return _merge_with_branch(g, x, g.pick(layers.Maximum, layers.Minimum))


@part()
def one_channel_broadcast(g, x):
    gate = g.conv(x, 1, activation="sigmoid")
    tensors = g.pick([x.tensor, gate.tensor], [gate.tensor, x.tensor])
    if g.chance(0.3):
        return x.but(tensors[0] * tensors[1])
    return x.but(g.make(g.pick(layers.Multiply, layers.Add))(tensors))


@part()
def squeeze_and_excite(g, x):
    if g.chance(0.5):
        gate = g.spatial(x, "GlobalAveragePooling{}D", keepdims=True)
        gate = g.conv(g.conv(gate, kernel_size=1), x.width, kernel_size=1, activation="sigmoid")
    else:
        gate = g.dense(g.spatial(x, "GlobalAveragePooling{}D"))
        gate = g.dense(gate, x.width, activation="sigmoid")
        shape = x.per_channel_shape if x.first else (1,) * x.rank + (x.width,)
        gate = g.through(gate, layers.Reshape, shape)
    return g.merge(g.make(layers.Multiply), x, gate)


@part()
def operators(g, x):
    function = g.pick(
        lambda t: t[0] + t[1],
        lambda t: t[0] * 0.5 - t[1],
        lambda t: (1.0 - t[0]) * t[1] / 2.0,
        lambda t: -t[0] + t[1] ** 2,
    )
    return g.merge(function, x, g.conv(x, x.width, activation="tanh"))


@part()
def element_wise_ops(g, x):
    function = g.pick(
        lambda t: ops.add(ops.relu(t[0]), t[1]),
        lambda t: ops.maximum(t[0], ops.tanh(t[1])),
        lambda t: ops.multiply(ops.sigmoid(t[0]), ops.clip(t[1], -1.0, 1.0)),
        lambda t: t[0] - ops.mean(t[1], axis=x.spatial_axes, keepdims=True),
    )
    return g.merge(function, x, g.conv(x, x.width))


@part()
def concatenation_op(g, x):
    return g.concatenate(x, g.conv(x), function=ops.concatenate)


@part()
def per_channel_constant(g, x):
    constant = g.constant(x.per_channel_shape)
    if g.in_code:
        g.ledger.protect(x.channels)
    return x.but(g.pick(ops.multiply, ops.add, ops.divide)(x.tensor, constant))
