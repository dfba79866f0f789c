"""A finished run, read back from its folder."""

import json
import warnings
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_prunetrain.checkpoints.files import stored_identity
from keras_prunetrain.cli import ownership
from keras_prunetrain.data.decode import Framing
from keras_prunetrain.drafts import write_text

FILE = ownership.PREPROCESSING
FORMAT = "keras-prunetrain-preprocessing"
VERSION = 1
BATCH_SIZE = 64


def write_preprocessing(folder: Path, framing: Framing) -> None:
    write_text(folder / FILE, json.dumps({"format": FORMAT, "version": VERSION, **asdict(framing)}))


class FinishedRun:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.class_names = tuple(json.loads((folder / ownership.CLASS_NAMES).read_text()))
        self._served = tf.saved_model.load(str(folder / ownership.SAVED_MODEL))

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The flags and the data that it was trained with. Empty if its checkpoints are gone."""
        return stored_identity(self.folder / ownership.CHECKPOINTS) or {}

    @cached_property
    def framing(self) -> Framing:
        """How training fitted images to the model."""
        if not (self.folder / FILE).exists():
            return self._framing_of_an_earlier_release()
        stored = json.loads((self.folder / FILE).read_text())
        if stored["version"] > VERSION:
            raise ValueError(
                f"{self.folder / FILE} is from a newer release; upgrade keras-prunetrain. This one "
                f"reads version {VERSION}. Received: version {stored['version']}"
            )
        return Framing(tuple(stored["shape"]), stored["centre"], tuple(stored["levels"]))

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

    def probabilities(self, images: Any) -> np.ndarray:
        return as_probabilities(self._served.serve(tf.cast(images, "float32")).numpy())


def as_probabilities(outputs: np.ndarray) -> np.ndarray:
    """From logits. A model that ends in a softmax gives them already."""
    if (outputs >= 0).all() and np.allclose(outputs.sum(-1), 1, atol=1e-3):
        return outputs
    return tf.nn.softmax(outputs).numpy()
