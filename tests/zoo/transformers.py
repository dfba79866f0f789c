"""Transformers and their relatives."""

import keras
import tensorflow as tf
from keras import layers, ops

from tests.zoo.convolutional import DropPath
from tests.zoo.registry import IMAGE, entry, saveable


def mlp(width, ratio=2):
    return keras.Sequential([layers.Dense(ratio * width, activation="gelu"), layers.Dense(width)])


@saveable
class Patches(keras.Layer):
    def call(self, images):
        patches = ops.image.extract_patches(images, 2)
        _, rows, columns, size = patches.shape
        return ops.reshape(patches, (-1, rows * columns, size))


@saveable
class PatchEncoder(keras.Layer):
    def __init__(self, count, width, **kwargs):
        super().__init__(**kwargs)
        self.count = count
        self.projection, self.positions = layers.Dense(width), layers.Embedding(count, width)

    def call(self, patches):
        return self.projection(patches) + self.positions(ops.arange(self.count)[None])


@entry()
def functional_vit():
    images = keras.Input(IMAGE)
    x = PatchEncoder(16, 32)(Patches()(images))
    for _ in range(2):
        y = layers.LayerNormalization()(x)
        x = layers.Add()([x, layers.MultiHeadAttention(4, 16, dropout=0.1)(y, y)])
        y = layers.Dense(64, activation="gelu")(layers.LayerNormalization()(x))
        x = layers.Add()([x, layers.Dropout(0.1)(layers.Dense(32)(y))])
    return keras.Model(images, layers.Dense(3)(layers.Flatten()(layers.LayerNormalization()(x))))


@saveable
class Encoder(keras.Layer):
    def __init__(self, width, heads, ratio=2, **kwargs):
        super().__init__(**kwargs)
        self.norms = [layers.LayerNormalization(epsilon=1e-6) for _ in range(2)]
        self.attention = layers.MultiHeadAttention(heads, width // heads)
        self.mlp, self.drop = mlp(width, ratio), DropPath()

    def call(self, x):
        y = self.norms[0](x)
        x = x + self.drop(self.attention(query=y, key=y, value=y))
        return x + self.drop(self.mlp(self.norms[1](x)))


@entry()
@saveable
class ViT(keras.Model):
    def __init__(self, width=32, depth=3, heads=4, patch=2, tokens=16, classes=3, **kwargs):
        super().__init__(**kwargs)
        self.embed = layers.Conv2D(width, patch, patch)
        self.token = self.add_weight((1, 1, width), "zeros")
        self.positions = self.add_weight((1, tokens + 1, width), "random_normal")
        self.blocks = [Encoder(width, heads) for _ in range(depth)]
        self.norm, self.head = layers.LayerNormalization(), layers.Dense(classes)

    def call(self, images):
        x = self.embed(images)
        x = tf.reshape(x, [tf.shape(x)[0], x.shape[1] * x.shape[2], x.shape[3]])
        x = tf.concat([tf.tile(self.token, [tf.shape(x)[0], 1, 1]), x], 1) + self.positions
        for block in self.blocks:
            x = block(x)
        return self.head(self.norm(x)[:, 0])


@saveable
class WindowAttention(keras.Layer):
    """Written by hand, with its widths in the code."""

    def __init__(self, width, heads, tokens, **kwargs):
        super().__init__(**kwargs)
        self.heads = heads
        self.qkv, self.projection = layers.Dense(3 * width), layers.Dense(width)
        self.bias = self.add_weight((heads, tokens, tokens), "zeros")

    def call(self, x):
        _, tokens, channels = x.shape
        qkv = ops.reshape(self.qkv(x), (-1, tokens, 3, self.heads, channels // self.heads))
        query, key, value = ops.unstack(ops.transpose(qkv, (2, 0, 3, 1, 4)))
        scores = query @ ops.swapaxes(key, 2, 3) * (channels // self.heads) ** -0.5 + self.bias
        x = ops.swapaxes(ops.softmax(scores) @ value, 1, 2)
        return self.projection(ops.reshape(x, (-1, tokens, channels)))


@saveable
class SwinBlock(keras.Layer):
    def __init__(self, width, shift, **kwargs):
        super().__init__(**kwargs)
        self.shift, self.norms = shift, [layers.LayerNormalization() for _ in range(2)]
        self.attention, self.mlp = WindowAttention(width, 2, 4), mlp(width, 4)

    def call(self, x):
        _, size, _, channels = x.shape
        y = ops.roll(self.norms[0](x), [-self.shift] * 2, [1, 2])
        y = ops.swapaxes(ops.reshape(y, (-1, size // 2, 2, size // 2, 2, channels)), 2, 3)
        y = self.attention(ops.reshape(y, (-1, 4, channels)))
        y = ops.swapaxes(ops.reshape(y, (-1, size // 2, size // 2, 2, 2, channels)), 2, 3)
        x = x + ops.roll(ops.reshape(y, (-1, size, size, channels)), [self.shift] * 2, [1, 2])
        return x + self.mlp(self.norms[1](x))


@entry()
def swin():
    stack = [layers.Conv2D(32, 2, 2), SwinBlock(32, 0), SwinBlock(32, 1)]
    return keras.Sequential(
        [keras.Input(IMAGE), *stack, layers.GlobalAveragePooling2D(), layers.Dense(3)]
    )


@saveable
class MixerBlock(keras.Layer):
    def __init__(self, tokens, width, **kwargs):
        super().__init__(**kwargs)
        self.across, self.within, self.norm = mlp(tokens), mlp(width), layers.LayerNormalization()

    def call(self, x):
        x += ops.transpose(self.across(ops.transpose(self.norm(x), (0, 2, 1))), (0, 2, 1))
        return x + self.within(self.norm(x))


@entry()
def mixer():
    stack = [Patches(), layers.Dense(48), MixerBlock(16, 48), MixerBlock(16, 48)]
    return keras.Sequential(
        [keras.Input(IMAGE), *stack, layers.GlobalAveragePooling1D(), layers.Dense(3)]
    )


@saveable
class Decoder(keras.Layer):
    def __init__(self, width, **kwargs):
        super().__init__(**kwargs)
        self.norms = [layers.RMSNormalization() for _ in range(2)]
        self.attention = layers.GroupQueryAttention(8, 8, 4)
        self.gate, self.up = (layers.EinsumDense("btd,df->btf", (None, 96)) for _ in range(2))
        self.down = layers.EinsumDense("btf,fd->btd", (None, width), bias_axes="d")

    def call(self, x):
        y = self.norms[0](x)
        x = x + self.attention(y, y, use_causal_mask=True)
        y = self.norms[1](x)
        return x + self.down(ops.silu(self.gate(y)) * self.up(y))


@entry(inputs=(10,), targets=(10, 20), tokens=20)
@saveable
class LanguageModel(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.embed, self.blocks = layers.Embedding(20, 32), [Decoder(32), Decoder(32)]
        self.norm, self.head = layers.RMSNormalization(), layers.Dense(20)

    def call(self, tokens):
        x = self.embed(tokens)
        for block in self.blocks:
            x = block(x)
        return self.head(self.norm(x))


@saveable
class EinsumAttention(keras.Layer):
    def __init__(self, width, **kwargs):
        super().__init__(**kwargs)
        self.parts = [
            layers.EinsumDense("btd,dhe->bthe", (None, 8, 8), bias_axes="he") for _ in "qkv"
        ]
        self.out, self.norm = (
            layers.EinsumDense("bthe,hed->btd", (None, width)),
            layers.LayerNormalization(),
        )

    def call(self, x):
        query, key, value = (part(x) for part in self.parts)
        scores = ops.softmax(ops.einsum("bqhe,bkhe->bhqk", query, key) / 8**0.5)
        return self.norm(x + self.out(ops.einsum("bhqk,bkhe->bqhe", scores, value)))


@entry(inputs=(10,), tokens=20)
def text_classifier():
    """Its norms come after the adds."""
    stack = [
        layers.Embedding(20, 32),
        EinsumAttention(32),
        layers.GlobalMaxPooling1D(),
        layers.Dense(3),
    ]
    return keras.Sequential([keras.Input((10,), dtype="int32"), *stack])
