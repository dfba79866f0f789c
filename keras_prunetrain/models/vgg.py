"""VGG networks with batch norm."""

from typing import Any

from keras import layers

from keras_prunetrain.models.blocks import conv_norm_relu


def vgg(x: Any, depths: tuple[int, ...]) -> Any:
    """`depths` is the number of convolutions before each of the five poolings."""
    for stage, (width, depth) in enumerate(zip((64, 128, 256, 512, 512), depths, strict=True), 1):
        for index in range(1, depth + 1):
            x = conv_norm_relu(x, f"stage{stage}_conv{index}", width)
        # "same" changes nothing at 32 pixels, and lets smaller images through.
        x = layers.MaxPooling2D(2, padding="same", name=f"stage{stage}_pool")(x)
    return x
