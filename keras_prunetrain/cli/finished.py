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
from keras_prunetrain.cli import outputs
from keras_prunetrain.data import ImageData, load_data
from keras_prunetrain.data.decode import Framing

FILE = "preprocessing.json"
FORMAT = "keras-prunetrain-preprocessing"
VERSION = 1
BATCH_SIZE = 64


def write_preprocessing(folder: Path, framing: Framing) -> None:
    (folder / FILE).write_text(
        json.dumps({"format": FORMAT, "version": VERSION, **asdict(framing)})
    )


class FinishedRun:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.class_names = tuple(json.loads((folder / "class_names.json").read_text()))
        self._served = tf.saved_model.load(str(folder / "saved_model"))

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
        if shape[0] < 224 or shape[0] != shape[1]:
            return Framing(shape)
        warnings.warn(
            f"{self.folder} has no {FILE}. Its photos are taken to have been of mixed sizes, so "
            "the central 87.5% of each is used.",
            stacklevel=2,
        )
        return Framing(shape, 0.875)

    def probabilities(self, images: Any) -> np.ndarray:
        return as_probabilities(self._served.serve(tf.cast(images, "float32")).numpy())

    def data(self, flags: Any) -> ImageData:
        """What it was trained on, unless the flags name other data."""
        stored = stored_identity(self.folder / outputs.CHECKPOINTS) or {}
        if not (flags["dataset"].present or stored):
            raise ValueError(
                f"{self.folder} no longer says what it was trained on. Pass --dataset."
            )
        names = ("dataset", "validation_fraction", "max_examples")
        values = {
            name: getattr(flags, name)
            if flags[name].present
            else stored.get(f"--{name}", flags[name].default)
            for name in names
        }
        data = load_data(**values, data_dir=flags.data_dir, framing=self.framing)
        if data.class_names != self.class_names:
            raise ValueError(
                f"--dataset={values['dataset']} has other classes than the run in {self.folder}. "
                "Pass the data that it was trained on."
            )
        return data


def as_probabilities(outputs: np.ndarray) -> np.ndarray:
    """From logits. A model that ends in a softmax gives them already."""
    if (outputs >= 0).all() and np.allclose(outputs.sum(-1), 1, atol=1e-3):
        return outputs
    return tf.nn.softmax(outputs).numpy()
