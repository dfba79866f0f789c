"""`ImageData`: a loaded data set, served as one `tf.data` pipeline for each epoch."""

import hashlib
import json

import numpy as np
import tensorflow as tf

from keras_prunetrain.data import cv
from keras_prunetrain.data.augment import AUGMENTATIONS, CV_AUGMENTATIONS, crop_flip, flip
from keras_prunetrain.data.errors import DataError
from keras_prunetrain.data.python_op import read_in_python
from keras_prunetrain.data.store import THREADS, Store


class ImageData:
    """Training and held-out images, as returned by `load_data`.

    Batches are (float32 images with raw 0-255 values, float32 one-hot labels). The last batch
    may be smaller than the others.

    Attributes:
        description: One line that tells the user which data this is.
        class_names: The name of each label.
        framing: How an image becomes the model's input.
        input_shape: (height, width, channels).
        train_size: The number of training images.
        test_size: The number of held-out images.
        mean: Each channel's mean on the 0-255 scale, from a fixed sample of training images.
        std: Each channel's standard deviation, likewise. At least 1.
    """

    def __init__(
        self, description: str, class_names: tuple[str, ...], train: Store, test: Store
    ) -> None:
        self.description = description
        self.class_names = class_names
        self.framing, self.input_shape = train.framing, train.framing.shape
        self.train_size = len(train.split)
        self.test_size = len(test.split)
        self.mean, self.std = train.statistics()
        self._train = train
        self._test = test

    def class_counts(self) -> list[tuple[str, int, int]]:
        """Each class's name, and its numbers of training and of held-out images."""
        size = len(self.class_names)
        counts = (
            np.bincount(s.split.labels, None, size).tolist() for s in (self._train, self._test)
        )
        return list(zip(self.class_names, *counts, strict=True))

    def fingerprint(self) -> str:
        """A hash of the class names, and of each split's labels and images, in their order.

        It reads every image file. Moving or copying the data doesn't change it.
        """
        digest = hashlib.sha256(json.dumps([self.class_names, self.train_size]).encode())
        for split in (self._train.split, self._test.split):
            digest.update(np.stack([split.labels, split.checksums()]).astype("<u4").tobytes())
        return digest.hexdigest()

    def train(
        self,
        batch_size: int,
        *,
        epoch: int = 0,
        seed: int = 0,
        augment: str = "none",
        shard: tuple[int, int] = (0, 1),
    ) -> tf.data.Dataset:
        """One epoch of the training split, shuffled and augmented by `seed` and `epoch` alone.

        Args:
            batch_size: Images in a batch, on this worker.
            epoch: The epoch's number.
            seed: The run's seed.
            augment: One of `AUGMENTATIONS`.
            shard: (index, count): this worker takes every `count`th example. Short shares wrap
                round to the epoch's first examples, so all workers run the same number of steps.
        """
        self.check_augment(augment)
        index, count = shard
        if not 0 <= index < count:
            raise DataError(
                f"`shard` must be (index, count) with 0 <= index < count. Received: {shard}"
            )
        # RandomState, unlike Generator, gives the same numbers in every NumPy release.
        random = np.random.RandomState([seed % 2**32, (seed >> 32) % 2**32, epoch % 2**32])
        order = random.permutation(self.train_size)
        seeds = random.randint(2**31, size=self.train_size, dtype=np.int32)
        share = (index + count * np.arange(-(-self.train_size // count))) % self.train_size
        return self._pipeline(self._train, order[share], seeds[share], batch_size, augment)

    def train_images(self, positions: np.ndarray, seed: int, augment: str) -> np.ndarray:
        """Those of the training split, augmented as far as that leaves their labels alone."""
        seeds = ((positions + seed) % 2**31).astype(np.int32)
        augment = "crop_flip" if augment in CV_AUGMENTATIONS else augment
        batches = self._pipeline(self._train, positions, seeds, len(positions), augment)
        return batches.get_single_element()[0].numpy()

    def train_labels(self, positions: np.ndarray) -> np.ndarray:
        labels = self._train.split.labels[positions]
        return (labels[:, None] == np.arange(len(self.class_names))).astype("float32")

    def test(self, batch_size: int, limit: int | None = None) -> tf.data.Dataset:
        """The held-out split or a fixed sample of it, in order and without augmentation."""
        positions = np.sort(np.random.default_rng(0).permutation(self.test_size)[:limit])
        seeds = np.zeros(len(positions), np.int32)
        return self._pipeline(self._test, positions, seeds, batch_size, "none")

    def check_augment(self, augment: str) -> None:
        """Raises `DataError` if the name is unknown, or needs keras-cv and that is missing."""
        if augment not in AUGMENTATIONS:
            raise DataError(
                f"--augment must be one of {', '.join(AUGMENTATIONS)}. Received: {augment!r}"
            )
        if augment in CV_AUGMENTATIONS:
            cv.import_keras_cv(augment)

    def _pipeline(
        self, store: Store, positions: np.ndarray, seeds: np.ndarray, batch_size: int, augment: str
    ) -> tf.data.Dataset:
        if batch_size < 1:
            raise DataError(f"--batch_size must be at least 1. Received: {batch_size}")
        streams = store.pixels is None or augment == "resized_crop"

        def load(
            positions: tf.Tensor, seeds: tf.Tensor, labels: tf.Tensor
        ) -> tuple[tf.Tensor, tf.Tensor]:
            if augment == "resized_crop":
                images = read_in_python(store.random_crops, positions, seeds)
            elif streams:
                images = read_in_python(store.centre_crops, positions)
            else:
                images = tf.gather(store.pixels, positions)
            images = tf.ensure_shape(images, (None, *self.input_shape))
            if augment in ("flip", "resized_crop"):
                images = flip(images, seeds)
            elif augment != "none":
                images = crop_flip(images, seeds)
            return tf.cast(images, tf.float32), tf.one_hot(labels, len(self.class_names))

        examples = (positions, seeds, store.split.labels[positions])
        dataset = tf.data.Dataset.from_tensor_slices(examples).batch(batch_size)
        dataset = dataset.map(
            tf.autograph.experimental.do_not_convert(load),
            num_parallel_calls=THREADS if streams else None,
        )
        if augment in CV_AUGMENTATIONS:
            dataset = cv.augment_batches(dataset, augment, int(seeds[0]))
        return dataset.prefetch(2).with_options(_options())


def _options() -> tf.data.Options:
    options = tf.data.Options()
    # An iterator is dropped every epoch; see `private/autotuning.py` in the backend.
    options.autotune.enabled = False
    # `shard` has divided the data already.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.OFF
    return options
