"""A small ViT and a ResNet, subclassed as a user would write them."""

from typing import Any

import keras
from keras import layers, ops


class _Encoder(keras.Layer):
    def __init__(self, width: int, heads: int, hidden: int) -> None:
        super().__init__()
        self.norms = [layers.LayerNormalization(epsilon=1e-6) for _ in range(2)]
        self.attention = layers.MultiHeadAttention(heads, 32)
        self.mlp = keras.Sequential([layers.Dense(hidden, activation="gelu"), layers.Dense(width)])

    def call(self, x: Any) -> Any:
        y = self.norms[0](x)
        x = x + self.attention(y, y)
        return x + self.mlp(self.norms[1](x))


class ViT(keras.Model):
    """On 16 patches of a 32-pixel image."""

    def __init__(self, classes: int, scale: float = 1.0, block: int = 16, depth: int = 6) -> None:
        super().__init__()
        width, hidden = (_scaled(size, scale, block) for size in (192, 384))
        self.embed = layers.Conv2D(width, 8, 8)
        self.positions = self.add_weight((1, 16, width), "random_normal")
        self.blocks = [_Encoder(width, round(6 * scale), hidden) for _ in range(depth)]
        self.norm, self.head = layers.LayerNormalization(), layers.Dense(classes, dtype="float32")

    def call(self, images: Any) -> Any:
        x = self.embed(images / 64 - 1.9)
        x = ops.reshape(x, (-1, 16, x.shape[-1])) + self.positions
        for block in self.blocks:
            x = block(x)
        return self.head(ops.mean(self.norm(x), 1))


class _ConvNorm(keras.Layer):
    def __init__(self, width: int, size: int = 3, stride: int = 1) -> None:
        super().__init__()
        self.conv = layers.Conv2D(width, size, stride, "same", use_bias=False)
        self.norm = layers.BatchNormalization(momentum=0.9)

    def call(self, x: Any) -> Any:
        return self.norm(self.conv(x))


class _Residual(keras.Layer):
    def __init__(self, width: int, stride: int) -> None:
        super().__init__()
        self.first, self.second = _ConvNorm(width, stride=stride), _ConvNorm(width)
        self.shortcut = _ConvNorm(width, 1, stride) if stride > 1 else layers.Identity()

    def call(self, x: Any) -> Any:
        return ops.relu(self.shortcut(x) + self.second(ops.relu(self.first(x))))


class ResNet(keras.Model):
    """A strided stem, and three stages of two blocks."""

    def __init__(self, classes: int, scale: float = 1.0, block: int = 16) -> None:
        super().__init__()
        widths = [_scaled(width, scale, block) for width in (48, 96, 192)]
        self.stem = _ConvNorm(widths[0], stride=2)
        self.blocks = [
            _Residual(width, 2 if stage and not index else 1)
            for stage, width in enumerate(widths)
            for index in range(2)
        ]
        self.head = layers.Dense(classes, dtype="float32")

    def call(self, images: Any) -> Any:
        x = ops.relu(self.stem(images / 64 - 1.9))
        for block in self.blocks:
            x = block(x)
        return self.head(ops.mean(x, (1, 2)))


def _scaled(width: int, scale: float, block: int) -> int:
    return max(1, round(width * scale / block)) * block


NETWORKS = {"vit": ViT, "subclassed_resnet": ResNet}
