"""Applies layers to symbolic tensors and keeps the ledger in step."""

import random
from dataclasses import dataclass, replace

import keras
import numpy as np
from keras import layers

from tests.random_graphs.ledger import Ledger, Side

ACTIVATIONS = (None, "relu", "tanh", "sigmoid", "swish", "elu")


@dataclass(frozen=True)
class Flow:
    """A symbolic tensor and the id of the channel at each position of its channel axis."""

    tensor: object
    channels: list
    first: bool = False

    @property
    def width(self):
        return len(self.channels)

    @property
    def rank(self):
        return len(self.tensor.shape) - 2

    @property
    def axis(self):
        return 1 if self.first else self.rank + 1

    @property
    def spatial_axes(self):
        return [axis for axis in range(1, self.rank + 2) if axis != self.axis]

    @property
    def size(self):
        return tuple(self.tensor.shape[axis] for axis in self.spatial_axes)

    @property
    def sized(self):
        return None not in self.size

    @property
    def data_format(self):
        return "channels_first" if self.first else "channels_last"

    @property
    def per_channel_shape(self):
        return (self.width,) + (1,) * self.rank if self.first else (self.width,)

    def but(self, tensor, **changes):
        return replace(self, tensor=tensor, **changes)


class Builder:
    """The state of one graph under construction."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.numbers = np.random.default_rng(seed)
        self.ledger = Ledger()
        self.parts = []
        self.layers = []
        self.inputs = []
        self.ends = {}  # Layer name -> the ids of its input and output channels.
        self.emptied = []
        self.emptied_adds = []
        self.reloads = True
        self.depth = 0
        self.called_twice = False
        self.in_code = False

    def pick(self, *options):
        return self.random.choice(options)

    def chance(self, probability):
        return self.random.random() < probability

    def width(self):
        return self.random.randint(3, 8)

    def constant(self, shape):
        return self.numbers.uniform(0.5, 1.2, shape).astype("float32")

    def make(self, kind, *args, **kwargs):
        # Capitals keep these apart from the names that Keras gives to operations.
        layer = kind(*args, name=f"{kind.__name__}_{len(self.layers)}", **kwargs)
        self.layers.append(layer)
        return layer

    def input(self, shape, first=False):
        tensor = keras.Input(shape, name=f"input_{len(self.inputs)}")
        self.inputs.append(tensor)
        return Flow(tensor, self.ledger.new(shape[0 if first else -1], protected=True), first)

    def through(self, x, kind, *args, **kwargs):
        """Applies a layer that leaves each channel where it is."""
        return x.but(self.make(kind, *args, **kwargs)(x.tensor))

    def spatial(self, x, kind, *args, **kwargs):
        """Like `through`, for a kind such as `"MaxPooling{}D"`."""
        kind = getattr(layers, kind.format(x.rank))
        return self.through(x, kind, *args, data_format=x.data_format, **kwargs)

    def batch_norm(self, x, **kwargs):
        axis = 1 if x.first else self.pick(-1, x.axis)
        return self.through(x, layers.BatchNormalization, axis=axis, **kwargs)

    def activation(self, x):
        return self.through(x, layers.Activation, self.pick(*ACTIVATIONS[1:]))

    def conv(self, x, filters=None, kind="Conv{}D", **kwargs):
        kwargs = self._convolution_defaults() | kwargs
        y = self.spatial(x, kind, filters or self.width(), **kwargs)
        layer = self.layers[-1]
        y = y.but(y.tensor, channels=self.ledger.new(layer.filters))
        if "Separable" in kind:
            read = _repeat(x.channels, layer.depth_multiplier)
            self._record(layer, layer.pointwise_kernel, read, y.channels)
        elif "Transpose" in kind:
            self._record(layer, layer.kernel, x.channels, y.channels, axes=(-1, -2))
        else:
            self._record(layer, layer.kernel, x.channels, y.channels, groups=layer.groups)
        self.ends[layer.name] = (x.channels, y.channels)
        return y

    def depthwise(self, x, multiplier, as_groups=False):
        kwargs = self._convolution_defaults()
        if as_groups:
            y = self.spatial(x, "Conv{}D", x.width * multiplier, groups=x.width, **kwargs)
        else:
            y = self.spatial(x, "DepthwiseConv{}D", depth_multiplier=multiplier, **kwargs)
        y = y.but(y.tensor, channels=_repeat(x.channels, multiplier))
        self.ends[self.layers[-1].name] = (x.channels, y.channels)
        return y

    def dense(self, x, units=None, **kwargs):
        kwargs = {"activation": self.pick(*ACTIVATIONS)} | kwargs
        layer = self.make(layers.Dense, units or self.width(), **kwargs)
        y = Flow(layer(x.tensor), self.ledger.new(layer.units))
        self._record(layer, layer.kernel, x.channels, y.channels)
        self.ends[layer.name] = (x.channels, y.channels)
        return y

    def merge(self, function, *operands):
        """Applies a function of a list of tensors that lines up their channels."""
        for other in operands[1:]:
            self.ledger.tie(operands[0].channels, other.channels)
        return operands[0].but(function([operand.tensor for operand in operands]))

    def concatenate(self, *operands, function=None):
        x = operands[0]
        axis = 1 if x.first else self.pick(-1, x.axis)
        tensors = [operand.tensor for operand in operands]
        if function:
            tensor = function(tensors, axis=axis)
        else:
            tensor = self.make(layers.Concatenate, axis=axis)(tensors)
        return x.but(tensor, channels=[c for operand in operands for c in operand.channels])

    def opaque(self, x, tensor):
        """Records that `tensor` was computed from `x` in a way that can't be followed."""
        self.ledger.protect(x.channels)
        width = tensor.shape[1 if x.first else -1]
        return x.but(tensor, channels=self.ledger.new(width, protected=True))

    def _convolution_defaults(self):
        return {
            "kernel_size": self.pick(1, 2, 3),
            "padding": "same",
            "use_bias": self.chance(0.8),
            "activation": self.pick(*ACTIVATIONS),
        }

    def _record(self, layer, kernel, read, written, axes=(-2, -1), groups=1):
        self.ledger.sides += [
            Side(layer, kernel, axes[0], read, writes=False, groups=groups),
            Side(layer, kernel, axes[1], written, writes=True, groups=groups),
        ]


def _repeat(channels, times):
    return [channel for channel in channels for _ in range(times)]
