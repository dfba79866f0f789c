"""Checking that a finished run is the one that a command describes, before it is used."""

import os
import warnings
from typing import Any

from keras_prunetrain.cli import identity
from keras_prunetrain.cli.finished import FinishedRun
from keras_prunetrain.cli.networks import Origin
from keras_prunetrain.data import ImageData, load_data


def check_describes(flags: Any, run: FinishedRun) -> ImageData | None:
    """Raises if a flag, the data or the initial weights that are given differ from the run's.

    Such a command asks for a model that the run isn't. Returns the data, if it had to be read.
    """
    given = identity.of_given_flags(flags)
    given.pop("--dataset", None)  # Data may move, so it is known by its content.
    identity.check_same(run.identity, given, run.folder)
    if os.path.isfile(flags.initial_model or flags.weights) or os.path.isdir(flags.model):
        identity.check_same(run.identity, {identity.WEIGHTS: Origin(flags).fingerprint}, run.folder)
    if not flags["dataset"].present:
        return None
    if not (run.identity or flags.export):
        raise ValueError(
            f"{run.folder} has no checkpoints, which would say whether it was trained on "
            f"{flags.dataset}. Drop --dataset to use it as it is, or train again with --overwrite."
        )
    data, before = _load(flags, run), run.identity.get("--dataset", flags.dataset)
    has_moved = before != flags.dataset and not os.path.exists(os.path.expanduser(before))
    if flags.export and has_moved:  # An export needs some images, and these are all there are.
        return _checked_for_export(data, run)
    identity.check_same(run.identity, identity.of_data(data), run.folder)
    identity.warn_if_unrecorded(run.identity, flags, run.folder)
    return _checked_for_export(data, run) if flags.export else data


def training_data(flags: Any, run: FinishedRun) -> ImageData:
    """The images to calibrate and check an export on."""
    if not (flags["dataset"].present or run.identity):
        raise ValueError(f"{run.folder} no longer says what it was trained on. Pass --dataset.")
    return _checked_for_export(_load(flags, run), run)


def _load(flags: Any, run: FinishedRun) -> ImageData:
    values = {
        name: flags[name].value
        if flags[name].present
        else run.identity.get(f"--{name}", flags[name].default)
        for name in identity.DATA_FLAGS
    }
    return load_data(**values, data_dir=flags.data_dir, framing=run.framing)


def _checked_for_export(data: ImageData, run: FinishedRun) -> ImageData:
    if data.class_names != run.class_names:
        raise ValueError(
            f"The data has other classes than the run in {run.folder}. Pass the data that it was "
            "trained on as --dataset."
        )
    if identity.differences(run.identity, identity.of_data(data)):
        warnings.warn(
            f"The data has changed since the run in {run.folder} was trained. The exports are of "
            "that run, and their accuracies may count images that it was trained on.",
            stacklevel=2,
        )
    return data
