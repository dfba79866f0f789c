"""Segmentation, detection, super-resolution, audio and video."""

import keras
import tensorflow as tf
from keras import layers, ops

from tests.zoo.convolutional import ConvBlock
from tests.zoo.registry import IMAGE, entry, saveable


@saveable
class NormedConv(keras.Layer):
    def __init__(self, width, **kwargs):
        super().__init__(**kwargs)
        self.conv, self.norm = layers.Conv2D(width, 3, padding="same"), layers.GroupNormalization(4)

    def call(self, x):
        return tf.nn.silu(self.norm(self.conv(x)))


@entry(targets=(8, 8, 2))
@saveable
class UNet(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.down, self.up = [NormedConv(32), NormedConv(32)], [NormedConv(32), NormedConv(32)]
        self.middle, self.head = NormedConv(64), layers.Conv2D(2, 1)

    def call(self, x):
        skips = []
        for block in self.down:
            skips.append(x := block(x))
            x = ops.average_pool(x, 2, 2)
        x = self.middle(x)
        for block, skip in zip(self.up, skips[::-1], strict=True):
            x = block(ops.concatenate([tf.image.resize(x, tf.shape(skip)[1:3]), skip], -1))
        return self.head(x)


@entry(targets=(2 * (64 + 16), 4))
@saveable
class Detector(keras.Model):
    """A feature pyramid on a Functional backbone, with one head for all levels."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        images = keras.Input((None, None, 3))
        fine = layers.Conv2D(32, 3, padding="same", activation="relu")(images)
        self.backbone = keras.Model(images, [fine, layers.Conv2D(64, 3, 2, "same")(fine)])
        self.lateral, self.upsample = (
            [layers.Conv2D(32, 1) for _ in range(2)],
            layers.UpSampling2D(),
        )
        self.head = keras.Sequential(
            [keras.Input((None, None, 32)), ConvBlock(32), layers.Conv2D(2 * 4, 3, padding="same")]
        )

    def call(self, images):
        fine, coarse = (f(x) for f, x in zip(self.lateral, self.backbone(images), strict=True))
        levels = [fine + self.upsample(coarse), coarse]
        return tf.concat([tf.reshape(self.head(x), [tf.shape(x)[0], -1, 4]) for x in levels], 1)


@saveable
def pixel_shuffle(x):
    return tf.nn.depth_to_space(x, 2)


@entry(targets=(16, 16, 3))
def super_resolution():
    images = keras.Input(IMAGE)
    x = layers.Conv2D(32, 3, padding="same")(images)
    for _ in range(2):
        y = layers.Conv2D(32, 3, padding="same", activation="relu")(x)
        x = layers.Add()([x, layers.Conv2D(32, 3, padding="same")(y)])
    x = layers.Lambda(pixel_shuffle)(layers.Conv2D(128, 3, padding="same")(x))
    return keras.Model(images, layers.Conv2D(3, 3, padding="same")(x))


@saveable
class GatedBlock(keras.Layer):
    def __init__(self, rate, **kwargs):
        super().__init__(**kwargs)
        self.conv = layers.Conv1D(64, 2, padding="causal", dilation_rate=rate)
        self.residual, self.skip = layers.Conv1D(32, 1), layers.Conv1D(32, 1)

    def call(self, x):
        y = self.conv(x)
        half = y.shape[-1] // 2
        y = ops.tanh(y[..., :half]) * ops.sigmoid(y[..., half:])
        return x + self.residual(y), self.skip(y)


@entry(inputs=(32, 1))
def wavenet():
    sound = keras.Input((32, 1))
    x, skips = layers.Conv1D(32, 1)(sound), []
    for rate in (1, 2, 4):
        x, skip = GatedBlock(rate)(x)
        skips.append(skip)
    x = layers.GlobalAveragePooling1D()(layers.Add()([x, *skips]))
    return keras.Model(sound, layers.Dense(3)(x))


@entry(inputs=(12, 8, 1))
@saveable
class SpeechRecognizer(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.front = keras.Sequential([ConvBlock(32), ConvBlock(32)])
        self.memory, self.head = layers.Bidirectional(layers.GRU(8)), layers.Dense(3)

    def call(self, spectrogram):
        x = self.front(spectrogram)
        return self.head(self.memory(ops.reshape(x, (-1, x.shape[1], x.shape[2] * x.shape[3]))))


@entry(inputs=(3, *IMAGE))
def frames_into_lstm():
    cnn = [
        layers.Conv2D(32, 3, activation="relu"),
        layers.Conv2D(48, 3),
        layers.GlobalMaxPooling2D(),
    ]
    frames = layers.TimeDistributed(keras.Sequential([keras.Input(IMAGE), *cnn]))
    return keras.Sequential([keras.Input((3, *IMAGE)), frames, layers.LSTM(8), layers.Dense(3)])


@entry(inputs=(3, *IMAGE))
def frames_layer_by_layer():
    each = [
        layers.Conv2D(32, 3),
        layers.BatchNormalization(),
        layers.Conv2D(32, 3),
        layers.Flatten(),
    ]
    head = [layers.Bidirectional(layers.LSTM(4)), layers.Dense(3)]
    return keras.Sequential([keras.Input((3, *IMAGE)), *map(layers.TimeDistributed, each), *head])


@saveable
class SpaceThenTime(keras.Layer):
    def __init__(self, width, **kwargs):
        super().__init__(**kwargs)
        convolutions = [
            layers.Conv3D(width, size, padding="same") for size in ((1, 3, 3), (3, 1, 1))
        ]
        self.body = keras.Sequential([*convolutions, layers.LayerNormalization(), layers.ReLU()])

    def call(self, x):
        return self.body(x)


@entry(inputs=(3, *IMAGE))
def video():
    stack = [SpaceThenTime(24), SpaceThenTime(32), layers.GlobalAveragePooling3D(), layers.Dense(3)]
    return keras.Sequential([keras.Input((3, *IMAGE)), *stack])
