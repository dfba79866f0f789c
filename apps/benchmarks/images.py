"""A trial's batches, as arrays: both frameworks get the same ones."""

from collections.abc import Iterator

import numpy as np
from PIL import Image

from benchmarks.trial import Trial

SHIFT = 2
HELD_OUT_SHARE = 0.1
Pair = tuple[np.ndarray, np.ndarray]


class Images:
    """Pixels from 0 to 255, channels last, at `size`."""

    def __init__(self, trial: Trial, size: int) -> None:
        with np.load(trial.data) as file:
            x, y, test = file["x_train"], file["y_train"], (file["x_test"], file["y_test"])
        self.classes = int(y.max()) + 1
        if trial.validate:
            cut = round(len(x) * (1 - HELD_OUT_SHARE))
            x, y, test = x[:cut], y[:cut], (x[cut:], y[cut:])
        count = trial.work.examples
        self._train = _resized(x[:count], size), y[:count]
        self._test = _resized(test[0], size), test[1]
        self._trial = trial
        self.shape = self._train[0].shape[1:]

    def __len__(self) -> int:
        return len(self._train[0])

    def training(self) -> Iterator[Pair]:
        """Shuffled epochs without end, of whole batches."""
        (x, y), work = self._train, self._trial.work
        random, count = np.random.default_rng(self._trial.seed), work.batch_size
        while True:
            order = random.permutation(len(x))
            for chosen in order[: len(x) // count * count].reshape(-1, count):
                images = x[chosen] if work.is_pretrained else _shifted(x[chosen], random)
                flip = random.random(count) < 0.5
                images[flip] = images[flip].take(np.arange(images.shape[2])[::-1], 2)
                yield images.astype("float32"), y[chosen]

    def scored(self) -> Iterator[Pair]:
        x, y = self._test
        for start in range(0, len(x), 250):
            yield x[start : start + 250].astype("float32"), y[start : start + 250]


def _shifted(images: np.ndarray, random: np.random.Generator) -> np.ndarray:
    padded = np.pad(images, [(0, 0), (SHIFT, SHIFT), (SHIFT, SHIFT), (0, 0)])
    _, height, width, _ = images.shape
    offsets = random.integers(2 * SHIFT + 1, size=(len(images), 2))
    return np.stack(
        [
            image[a : a + height, b : b + width]
            for image, (a, b) in zip(padded, offsets, strict=True)
        ]
    )


def _resized(images: np.ndarray, size: int) -> np.ndarray:
    if images.shape[-1] == 1:
        images = images.repeat(3, -1)
    if images.shape[1:3] == (size, size):
        return images
    bilinear = Image.Resampling.BILINEAR
    return np.array([Image.fromarray(image).resize((size, size), bilinear) for image in images])
