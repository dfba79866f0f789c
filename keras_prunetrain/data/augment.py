"""Flips and padded crops of a whole batch at once, each image following its own seed."""

import tensorflow as tf

CV_AUGMENTATIONS = ("randaugment", "mixup", "cutmix")
AUGMENTATIONS = ("none", "flip", "crop_flip", "resized_crop", *CV_AUGMENTATIONS)
_PADDING = 4


def flip(images: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
    """Mirrors the images whose seed is odd."""
    return tf.where((seeds % 2 == 1)[:, None, None, None], tf.reverse(images, [2]), images)


def crop_flip(images: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
    """Pads with black, crops back to size at a random offset, and flips."""
    _, height, width, _ = images.shape
    offsets = 2 * _PADDING + 1
    top, left = seeds // 2 % offsets, seeds // (2 * offsets) % offsets
    rows = top[:, None] + tf.range(height)
    columns = left[:, None] + tf.range(width)
    columns = tf.where((seeds % 2 == 1)[:, None], tf.reverse(columns, [1]), columns)
    padded = tf.pad(images, [[0, 0], [_PADDING] * 2, [_PADDING] * 2, [0, 0]])
    cropped = tf.gather(padded, rows, axis=1, batch_dims=1)
    return tf.gather(cropped, columns, axis=2, batch_dims=1)
