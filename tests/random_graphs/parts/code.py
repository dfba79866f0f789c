"""Random parts wrapped in a subclassed layer, and arithmetic on channel numbers."""

from dataclasses import dataclass

import keras
import tensorflow as tf
from keras import layers, ops

from keras_prunetrain.internals.nodes import node_arguments, ordered_nodes
from tests.random_graphs.catalogue import channels_last, grow, part


@dataclass(frozen=True)
class Value:
    number: int


class Wrapped(keras.Layer):
    """Makes the calls of a Functional model from its own code, where they are traced."""

    def __init__(self, model, **kwargs):
        super().__init__(**kwargs)
        numbers, steps = {id(model.inputs[0]): 0}, []
        for node in ordered_nodes(model):
            steps.append(node_arguments(node, lambda x: Value(numbers[id(x)])))
            for output in node.outputs:
                numbers[id(output)] = len(numbers)
        self.parts = {str(i): node.operation for i, node in enumerate(ordered_nodes(model))}
        self.arguments = lambda index: steps[index]
        self.last = numbers[id(model.outputs[0])]

    def call(self, x):
        values = [x]

        def fill(value):
            return values[value.number] if isinstance(value, Value) else value

        for index in range(len(self.parts)):
            args, kwargs = keras.tree.map_structure(fill, self.arguments(index))
            values += keras.tree.flatten(self.parts[str(index)](*args, **kwargs))
        return values[self.last]


@part(nests=True, resizes=True)
def subclassed_layer(g, x):
    g.reloads = False
    before, g.in_code = g.in_code, True
    inner = x.but(keras.Input(x.tensor.shape[1:]))
    y = grow(g, g.conv(inner) if g.chance(0.5) else inner, count=g.pick(1, 2, 3))
    g.in_code = before
    return y.but(g.make(Wrapped, keras.Model(inner.tensor, y.tensor))(x.tensor))


class Residual(keras.Layer):
    def __init__(self, branch, join, **kwargs):
        super().__init__(**kwargs)
        self.parts, self.join = {str(i): layer for i, layer in enumerate(branch)}, join

    def call(self, x):
        y = x
        for index in range(len(self.parts)):
            y = self.parts[str(index)](y)
        return self.join([x, y])


@part(lambda g, x: not (g.called_twice or g.in_code))
def own_residual_block(g, x):
    g.reloads, g.in_code, start = False, True, len(g.layers)
    inner = x.but(keras.Input(x.tensor.shape[1:]))
    y = g.batch_norm(g.conv(g.batch_norm(g.conv(inner)), x.width))
    g.ledger.tie(x.channels, y.channels)
    g.in_code, join = False, g.pick(layers.add, layers.add, lambda pair: pair[0] + pair[1])
    return x.but(g.make(Residual, g.layers[start:], join)(x.tensor))


class Gain(keras.Layer):
    def __init__(self, shape, **kwargs):
        super().__init__(**kwargs)
        self.gain = self.add_weight(shape, name="gain")

    def call(self, x):
        return tf.nn.leaky_relu(x) * self.gain


@part(chain=True)
def own_weight_for_each_channel(g, x):
    g.reloads = False
    return g.through(x, Gain, x.per_channel_shape)


@part(lambda g, x: not x.first and not g.in_code)
def channel_slices(g, x):
    x = g.conv(x, 7)
    edge = g.pick(2, 3, 4)
    left = x.but(x.tensor[..., :edge], channels=x.channels[:edge])
    right = x.but(x.tensor[..., edge:], channels=x.channels[edge:])
    return g.concatenate(g.conv(left), g.conv(right))


@part(channels_last)
def split_in_halves(g, x):
    x = g.conv(x, 8)
    g.ledger.tie(x.channels[:4], x.channels[4:])
    left, right = (x.but(half, channels=x.channels[:4]) for half in ops.split(x.tensor, 2, -1))
    return g.concatenate(g.conv(left), right)


@part(lambda g, x: x.rank == 2 and not x.first, chain=True, resizes=True)
def depth_to_space(g, x):
    g.reloads = False
    x = g.conv(x, 12)
    for start in (3, 6, 9):
        g.ledger.tie(x.channels[:3], x.channels[start : start + 3])
    y = g.through(x, layers.Lambda, lambda t: tf.nn.depth_to_space(t, 2))
    return y.but(y.tensor, channels=x.channels[:3])


@part(channels_last, chain=True)
def width_written_into_the_code(g, x):
    g.reloads = False
    x = g.conv(x, 5)
    g.ledger.protect(x.channels)
    return g.through(x, layers.Lambda, lambda t: t + tf.ones(5))
