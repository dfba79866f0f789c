"""The text track: labelled sentences, and a keras-hub classifier for them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.images import HELD_OUT_SHARE
from benchmarks.trial import Trial

# Sentences are padded or cut to this many tokens.
LENGTH = 32
Pair = tuple[dict[str, np.ndarray], np.ndarray]


def is_text(dataset: str) -> bool:
    return Path(dataset, "train.tsv").is_file()


def tokenize(folder: str, path: Path, preset: str) -> dict[str, Any]:
    """Stores `train.tsv` and `test.tsv` as arrays. A line is a sentence, a tab and its class."""
    import keras_hub

    kind = keras_hub.models.TextClassifierPreprocessor
    preprocessor = kind.from_preset(preset, sequence_length=LENGTH)
    arrays: dict[str, Any] = {}
    for split in ("train", "test"):
        lines = Path(folder, f"{split}.tsv").read_text("utf-8").splitlines()
        rows = np.random.default_rng(0).permutation([line.rsplit("\t", 1) for line in lines])
        tokens = preprocessor(rows[:, 0].tolist())
        arrays[f"x_{split}"] = np.array(tokens["token_ids"])
        arrays[f"mask_{split}"] = np.array(tokens["padding_mask"])
        arrays[f"y_{split}"] = rows[:, 1].astype("int64")
    np.savez(path, **arrays)
    count = len(arrays["y_train"])
    description = f"{count:,} training and {len(arrays['y_test']):,} test sentences"
    return {"description": description, "precision": "float32", "examples": count}


def classifier(preset: str, classes: int) -> Any:
    import keras_hub

    kind = keras_hub.models.TextClassifier
    return kind.from_preset(preset, num_classes=classes, preprocessor=None)


class Sentences:
    """Has the methods of `Images`."""

    def __init__(self, trial: Trial) -> None:
        with np.load(trial.data) as file:
            train, test = (
                [file[f"{name}_{split}"] for name in ("x", "mask", "y")]
                for split in ("train", "test")
            )
        if trial.validate:
            cut = round(len(train[0]) * (1 - HELD_OUT_SHARE))
            train, test = [x[:cut] for x in train], [x[cut:] for x in train]
        self._train, self._test = [x[: trial.work.examples] for x in train], test
        self._trial = trial

    def training(self) -> Iterator[Pair]:
        random, size = np.random.default_rng(self._trial.seed), self._trial.work.batch_size
        while True:
            order = random.permutation(count := len(self._train[0]))
            for chosen in order[: count // size * size].reshape(-1, size):
                yield _batch(self._train, chosen)

    def scored(self) -> Iterator[Pair]:
        for start in range(0, len(self._test[0]), 100):
            yield _batch(self._test, slice(start, start + 100))


def _batch(arrays: list[np.ndarray], chosen: Any) -> Pair:
    tokens, mask, labels = (x[chosen] for x in arrays)
    return {"token_ids": tokens, "padding_mask": mask}, labels
