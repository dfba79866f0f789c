"""A finished run, read back from its folder."""

import json
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.cli import ownership
from keras_prunetrain.cli.preprocessing import described
from keras_prunetrain.data.decode import Framing
from keras_prunetrain.exporting.about import About
from keras_prunetrain.exporting.runtimes import are_probabilities, as_probabilities
from keras_prunetrain.saving.checkpoint import stored_identity
from keras_prunetrain.saving.formats import PREPROCESSING

FILE = ownership.PREPROCESSING
BATCH_SIZE = 64


class FinishedRun:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.class_names = tuple(json.loads((folder / ownership.CLASS_NAMES).read_text()))

    @cached_property
    def _served(self) -> Any:
        return tf.saved_model.load(str(self.folder / ownership.SAVED_MODEL))

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The flags and the data that it was trained with. Empty if its checkpoints are gone."""
        return stored_identity(self.folder / ownership.CHECKPOINTS) or {}

    @cached_property
    def framing(self) -> Framing:
        """How training fitted images to the model."""
        if not (self.folder / FILE).exists():
            return self._framing_of_an_earlier_release()
        shape, centre, levels = PREPROCESSING.read(self.folder / FILE, "shape", "centre", "levels")
        return Framing(tuple(shape), centre, tuple(levels))

    def _framing_of_an_earlier_release(self) -> Framing:
        shape = tuple(self._served.signatures["serving_default"].inputs[0].shape[1:])
        # Without --image_size, only images that all had one size were kept this large.
        if shape[0] < 224 or shape[0] != shape[1] or self.identity.get("--image_size", 1) is None:
            return Framing(shape)
        warnings.warn(
            f"{self.folder} has no {FILE}. Its photos are taken to have been of mixed sizes, so "
            "the central 87.5% of each is used.",
            stacklevel=2,
        )
        return Framing(shape, 0.875)

    @cached_property
    def about(self) -> About:
        blank = np.zeros((1, *self.framing.shape), "float32")
        is_softmax = are_probabilities(self._served.serve(blank).numpy())
        return About(self.class_names, described(self.framing, is_softmax))

    def probabilities(self, images: Any) -> np.ndarray:
        return as_probabilities(self._served.serve(tf.cast(images, "float32")).numpy())
