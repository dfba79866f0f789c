"""A tiny model and data set, under relative names, so that a run on them can be copied."""

from pathlib import Path

import keras
import numpy as np
from keras import layers

INPUTS = ["--dataset=patients.npz", "--initial_model=secret_net.keras"]
FLAGS = [*INPUTS, "--epochs=2", "--method=dense", "--output_dir=out"]


def save_data(labels=None, seed=0):
    pixels = np.random.default_rng(seed).integers(256, size=(60, 8, 8, 3), dtype="uint8")
    np.savez("patients.npz", x=pixels, y=np.arange(60) % 3 if labels is None else labels)


def save_model(*body, dtype=None):
    body = body or [layers.Conv2D(4, 3, dtype=dtype)]
    stack = [layers.Rescaling(1 / 255), *body, layers.Flatten(), layers.Dense(3)]
    keras.Sequential([keras.Input((8, 8, 3)), *stack]).save("secret_net.keras")


def contents(folder="out"):
    """Each file's bytes, by its path within `folder`. The lock holds nothing."""
    files = (p for p in Path(folder).rglob("*") if p.is_file() and p.suffix != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
