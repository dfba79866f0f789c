"""RandAugment, MixUp and CutMix from keras-cv, which is optional and imported on first use."""

import logging
from typing import Any

import tensorflow as tf

from keras_prunetrain.data.errors import DataError

# keras-cv's defaults for RandAugment.
_ROUNDS = 3
_MAGNITUDE = 0.5
_MAGNITUDE_STDDEV = 0.15


def import_keras_cv(augment: str) -> Any:
    try:
        import keras_cv
    except Exception as error:  # On too new a Keras, the import fails in several ways.
        raise DataError(
            f"--augment={augment} needs keras-cv, which can't be imported ({error}). Run "
            '`pip install keras-cv==0.9.0 "keras<3.16"`, or use --augment=crop_flip.'
        ) from error
    return keras_cv


def augment_batches(dataset: tf.data.Dataset, augment: str, seed: int) -> tf.data.Dataset:
    """Applies one of keras-cv's augmentations to batches of (images, one-hot labels)."""
    layers = import_keras_cv(augment).layers
    if augment == "randaugment":
        policy = layers.RandAugment.get_standard_policy((0, 255), _MAGNITUDE, _MAGNITUDE_STDDEV)
        for operation in policy:
            operation.dtype_policy = "float32"
            # By default they share TensorFlow's global generator, which no seed of ours reaches.
            operation._random_generator = tf.random
    else:
        mix = (layers.MixUp if augment == "mixup" else layers.CutMix)(dtype="float32")

    def apply(images: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # The layers' own `seed` misses most of their draws. This function's graph seed covers
        # them all, and leaves the global seed alone.
        tf.compat.v1.get_default_graph().seed = seed
        if augment == "randaugment":
            result = {"images": _rand_augment(images, policy), "labels": labels}
        else:
            result = mix({"images": images, "labels": labels})
        return (
            tf.ensure_shape(tf.clip_by_value(result["images"], 0, 255), images.shape),
            tf.ensure_shape(result["labels"], labels.shape),
        )

    tf.get_logger().addFilter(_is_news)
    try:
        return dataset.map(apply)
    finally:
        tf.get_logger().removeFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """False for the harmless warning that tracing keras-cv's equalization gives every epoch."""
    return "converting HistogramFixedWidth" not in record.getMessage()


def _rand_augment(images: tf.Tensor, policy: list[Any]) -> tf.Tensor:
    """In each round, every image draws one of the operations, or none.

    keras-cv's own layer loops over the images, which is slow and can't be made reproducible.
    Here each operation runs once a round, on all the images that drew it.
    """

    def one_round(images: tf.Tensor) -> list[tf.Tensor]:
        count = tf.shape(images)[0]
        choices = tf.random.uniform([count], maxval=len(policy) + 1, dtype=tf.int32)
        groups = tf.dynamic_partition(tf.range(count), choices, len(policy) + 1)
        results = []
        for operation, group in zip(policy, groups[:-1], strict=True):
            # Some operations fail on an empty batch, so each gets one spare image.
            chosen = tf.gather(images, tf.pad(group, [[1, 0]]))
            draws = operation.get_random_transformation_batch(tf.shape(chosen)[0], images=chosen)
            results.append(operation.augment_images(chosen, transformations=draws)[1:])
        results.append(tf.gather(images, groups[-1]))
        return [tf.ensure_shape(tf.dynamic_stitch(groups, results), images.shape)]

    grey = images.shape[-1] == 1  # The colour operations need three channels.
    (images,) = tf.while_loop(
        lambda _: True,
        one_round,
        [tf.image.grayscale_to_rgb(images) if grey else images],
        parallel_iterations=1,
        maximum_iterations=_ROUNDS,
    )
    return images[..., :1] if grey else images
