"""RandAugment, MixUp and CutMix from keras-cv, which is optional and imported on first use."""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_prunetrain.data.errors import DataError


def import_keras_cv(augment: str) -> Any:
    try:
        import keras_cv
    except Exception as error:  # On too new a Keras, the import fails in several ways.
        raise DataError(
            f"--augment={augment} needs keras-cv, which can't be imported ({error}). Install the "
            "`cv` extra, which also pins keras<3.16: run `pip install '.[cv]'` in the "
            "keras-prunetrain checkout. Or use --augment=crop_flip."
        ) from error
    return keras_cv


def augment_batches(dataset: tf.data.Dataset, augment: str, seed: int) -> tf.data.Dataset:
    """Applies one of keras-cv's augmentations to batches of (images, one-hot labels)."""
    if augment == "randaugment":
        return dataset.map(_rand_augment(dataset.element_spec))
    layers = import_keras_cv(augment).layers
    layer = (layers.MixUp if augment == "mixup" else layers.CutMix)(dtype="float32")

    def mix(images: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # The layers' own `seed` misses most of their draws. This function's graph seed covers
        # them all, and leaves the global seed alone.
        tf.compat.v1.get_default_graph().seed = seed
        mixed = layer({"images": images, "labels": labels})
        return (
            tf.ensure_shape(tf.clip_by_value(mixed["images"], 0, 255), images.shape),
            tf.ensure_shape(mixed["labels"], labels.shape),
        )

    return dataset.map(mix)


@functools.cache
def _rand_augment(spec: tuple[tf.TensorSpec, tf.TensorSpec]) -> Callable[..., Any]:
    """Traced once for each shape, because tracing RandAugment takes seconds."""
    layer = import_keras_cv("randaugment").layers.RandAugment((0, 255), dtype="float32")
    grey = spec[0].shape[-1] == 1

    def apply(images: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # Its colour operations need three channels.
        changed = layer(tf.image.grayscale_to_rgb(images) if grey else images)
        changed = tf.cast(changed[..., :1] if grey else changed, tf.float32)
        return tf.ensure_shape(tf.clip_by_value(changed, 0, 255), images.shape), labels

    return tf.function(apply, input_signature=spec)
