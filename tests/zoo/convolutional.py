"""Convolutional networks, in the ways that people write them."""

import keras
import tensorflow as tf
from keras import layers, ops

from tests.zoo.registry import IMAGE, classifier, entry, saveable


@saveable
class ConvBlock(keras.Layer):
    def __init__(self, width, size=3, stride=1, **kwargs):
        super().__init__(**kwargs)
        self.conv = layers.Conv2D(width, size, stride, "same", use_bias=False)
        self.norm = layers.BatchNormalization()

    def call(self, x, training=None):
        return ops.relu(self.norm(self.conv(x), training=training))


@entry()
def block_layers():
    return keras.Sequential(
        [keras.Input(IMAGE), ConvBlock(32), ConvBlock(64, stride=2), *classifier()]
    )


@saveable
class Residual(keras.Model):
    def __init__(self, width, stride=1, **kwargs):
        super().__init__(**kwargs)
        self.first = ConvBlock(width, stride=stride)
        self.conv, self.norm = layers.Conv2D(width, 3, padding="same"), layers.BatchNormalization()
        self.shortcut = layers.Conv2D(width, 1, stride) if stride > 1 else lambda x: x

    def call(self, x):
        y = self.norm(self.conv(self.first(x)))
        y += self.shortcut(x)
        return tf.nn.relu(y)


@entry()
@saveable
class ResNet(keras.Model):
    def __init__(self, widths=(16, 32), depth=2, classes=3, **kwargs):
        super().__init__(**kwargs)
        self.stem = ConvBlock(widths[0])
        self.stages = [
            [Residual(width, 2 if stage and not index else 1) for index in range(depth)]
            for stage, width in enumerate(widths)
        ]
        self.head = layers.Dense(classes)

    def call(self, x):
        x = self.stem(x)
        for stage in self.stages:
            for block in stage:
                x = block(x)
        return self.head(tf.reduce_mean(x, [1, 2]))


@entry()
@saveable
class Inception(keras.Model):
    """Sublayers in a dict, layers made on the spot, and a `tf.function` for a `call`."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.stem = layers.Conv2D(32, 3, activation=tf.nn.leaky_relu)
        self.paths = {f"size{size}": ConvBlock(24, size) for size in (1, 3, 5)}
        self.mix, self.head = (
            keras.Sequential([ConvBlock(32), layers.Dropout(0.1)]),
            layers.Dense(3),
        )

    @tf.function
    def call(self, x, training=False):
        x = self.stem(x)
        pooled = tf.nn.max_pool2d(x, 3, 1, "SAME")
        x = tf.concat([pooled, *(path(x, training=training) for path in self.paths.values())], -1)
        return self.head(layers.GlobalAveragePooling2D()(self.mix(x, training=training)))


@saveable
class Conv3x3(layers.Conv2D):
    def __init__(self, width, name=None):
        super().__init__(width, 3, padding="same", activation="relu", name=name)

    def get_config(self):
        return {"width": self.filters, "name": self.name}


@saveable
class ReflectedConv(layers.Conv2D):
    def call(self, x):
        return super().call(tf.pad(x, [[0, 0], [1, 1], [1, 1], [0, 0]], "REFLECT"))


@entry()
def stock_subclasses():
    return keras.Sequential([keras.Input(IMAGE), Conv3x3(32), ReflectedConv(48, 3), *classifier()])


@saveable
def mish(x):
    return x * tf.tanh(tf.nn.softplus(x))


@entry()
def lambdas():
    stack = [layers.Conv2D(32, 3), layers.Lambda(mish), layers.Conv2D(48, 3, activation=mish)]
    return keras.Sequential([keras.Input(IMAGE), *stack, *classifier()])


@saveable
class Linear(keras.Layer):
    def __init__(self, units, size=None, **kwargs):
        super().__init__(**kwargs)
        self.units, self.size = units, size

    def build(self, shape):
        window = (self.size, self.size) if self.size else ()
        self.w = self.add_weight((*window, shape[-1], self.units), "glorot_uniform")
        self.b = self.add_weight((self.units,), "zeros")

    def call(self, x):
        return (
            ops.conv(x, self.w, padding="same") if self.size else ops.matmul(x, self.w)
        ) + self.b

    def compute_output_shape(self, shape):
        return (*shape[:-1], self.units)


@entry()
def own_kernels():
    stack = [Linear(32, 3), layers.ReLU(), Linear(32, 3), layers.GlobalMaxPooling2D()]
    return keras.Sequential(
        [keras.Input(IMAGE), *stack, Linear(64), layers.ReLU(), layers.Dense(3)]
    )


@saveable
class SqueezeExcite(keras.Layer):
    def build(self, shape):
        self.squeeze = layers.Dense(shape[-1] // 2, activation="silu")
        self.excite = layers.Dense(shape[-1], activation="sigmoid")
        self.squeeze.build((None, shape[-1]))
        self.excite.build((None, shape[-1] // 2))

    def call(self, x):
        scale = self.excite(self.squeeze(ops.mean(x, (1, 2))))
        return x * ops.reshape(scale, (-1, 1, 1, x.shape[-1]))


@entry()
def squeeze_excite():
    stack = [ConvBlock(32), SqueezeExcite(), ConvBlock(64), SqueezeExcite()]
    return keras.Sequential([keras.Input(IMAGE), *stack, *classifier()])


@saveable
class ShuffleUnit(keras.Layer):
    def __init__(self, width, **kwargs):
        super().__init__(**kwargs)
        depthwise = layers.DepthwiseConv2D(3, padding="same")
        self.branch = keras.Sequential(
            [ConvBlock(width // 2, 1), depthwise, ConvBlock(width // 2, 1)]
        )

    def call(self, x):
        left, right = tf.split(x, 2, -1)
        x = tf.concat([left, self.branch(right)], -1)
        _, height, width, channels = x.shape
        x = tf.transpose(tf.reshape(x, [-1, height, width, 2, channels // 2]), [0, 1, 2, 4, 3])
        return tf.reshape(x, [-1, height, width, channels])


@entry()
def shufflenet():
    stack = [ConvBlock(96), ShuffleUnit(96), ShuffleUnit(96), ConvBlock(64, 1)]
    return keras.Sequential([keras.Input(IMAGE), *stack, *classifier()])


@entry()
def cross_stage():
    """Slices and splits between the layers of a Functional model."""
    images = keras.Input(IMAGE)
    x = ConvBlock(64)(images)
    a, b = ops.split(ConvBlock(64)(x[..., 24:]), 2, -1)
    x = ConvBlock(32)(ops.concatenate([x[..., :24], a * ops.sigmoid(b)], -1))
    return keras.Model(images, keras.Sequential(classifier())(x))


@entry()
@saveable
class FixedWidth(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.blocks = [ConvBlock(48), ConvBlock(48, stride=2), ConvBlock(16, stride=2)]
        self.head = layers.Dense(3)

    def call(self, x):
        for block in self.blocks:
            x = block(x)
        return self.head(tf.reshape(x, [-1, 2 * 2 * 16]))


@saveable
class DropPath(keras.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.seeds = keras.random.SeedGenerator(0)

    def call(self, x, training=None):
        if not training:
            return x
        shape = (ops.shape(x)[0],) + (1,) * (x.ndim - 1)
        return (
            x / 0.9 * ops.floor(0.9 + keras.random.uniform(shape, dtype=x.dtype, seed=self.seeds))
        )


@saveable
class ConvNeXtBlock(keras.Layer):
    def __init__(self, width, **kwargs):
        super().__init__(**kwargs)
        self.body = [
            layers.Conv2D(width, 5, padding="same", groups=width),
            layers.LayerNormalization(),
            layers.Dense(4 * width, activation="gelu"),
            layers.Dense(width),
        ]
        self.gamma, self.drop = (
            self.add_weight((width,), keras.initializers.Constant(0.1)),
            DropPath(),
        )

    def call(self, x):
        y = x
        for layer in self.body:
            y = layer(y)
        return x + self.drop(self.gamma * y)


@entry()
def convnext():
    stack = [layers.Conv2D(32, 2, 2), layers.LayerNormalization(), *map(ConvNeXtBlock, [32] * 3)]
    return keras.Sequential([keras.Input(IMAGE), *stack, *classifier()])


@entry()
@saveable
class AuxiliaryHead(keras.Model):
    """A head that only training sees."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.early, self.late = ConvBlock(32), ConvBlock(64)
        self.auxiliary, self.head = layers.Dense(3), layers.Dense(3)
        self.auxiliary.build((None, 32))

    def call(self, x, training=False):
        x = self.early(x)
        logits = self.head(ops.mean(self.late(x), (1, 2)))
        return logits + 0.3 * self.auxiliary(ops.mean(x, (1, 2))) if training else logits
