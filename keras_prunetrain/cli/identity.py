"""What makes two commands the same run: the flags, the data and the weights to start from."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

from keras_prunetrain.cli.options import FREE_FLAGS
from keras_prunetrain.cli.ownership import MODEL
from keras_prunetrain.cli.shipped_file import smallest_format
from keras_prunetrain.data import ImageData
from keras_prunetrain.saving.checkpoint_migration import EARLIER_DEFAULTS

DATA_SIZE, DATA, WEIGHTS = "the data", "data fingerprint", "weights fingerprint"
DATA_FLAGS = ("dataset", "validation_fraction", "max_examples")
BUDGETS_FORMAT = "the budgets' format"
# Only in a run whose preset needs it, so that other runs keep their `key`.
SCALING = "the pixels' scaling"
_PRECISION = "--precision"


def of_run(
    flags: Any, data: ImageData, weights: str | None, earlier: dict[str, Any]
) -> dict[str, Any]:
    """For settled flags. `weights` is the fingerprint of those that the run starts from."""
    found = {**_binding_flags(flags), **of_data(data), WEIGHTS: weights, EARLIER_DEFAULTS: earlier}
    if flags.target_size is not None or flags.target_latency is not None:
        found[BUDGETS_FORMAT] = smallest_format(flags.export) or MODEL
    return found


def of_data(data: ImageData) -> dict[str, Any]:
    return {DATA_SIZE: [data.train_size, list(data.class_names)], DATA: data.fingerprint()}


def of_given_flags(flags: Any) -> dict[str, Any]:
    """Only what the user spelled out, for a command that uses a finished run."""
    return {
        name: value
        for name, value in _binding_flags(flags).items()
        if flags[name[2:]].present and value != "auto"
    }


def _binding_flags(flags: Any) -> dict[str, Any]:
    values = flags.flag_values_dict()
    return {f"--{name}": value for name, value in values.items() if name not in FREE_FLAGS}


def key(identity: dict[str, Any]) -> str:
    """A short name, which is the same for commands that can continue each other."""
    text = json.dumps(_comparable(identity), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _comparable(identity: dict[str, Any]) -> dict[str, Any]:
    # A run may move to a machine that only emulates bfloat16. Its variables are float32 either
    # way, but float16 adds a loss scale to them.
    if _PRECISION not in identity:
        return identity
    return {**identity, _PRECISION: identity[_PRECISION] == "mixed_float16"}


def differences(stored: dict[str, Any], identity: dict[str, Any]) -> list[str]:
    before, now = {SCALING: None, **_comparable(stored)}, _comparable(identity)
    return [name for name in now if name in before and before[name] != now[name]]


def check_same(stored: dict[str, Any], identity: dict[str, Any], folder: Path) -> None:
    """Raises unless `identity` describes the run in `folder`, whose own is `stored`."""
    if not (changed := set(differences(stored, identity))):
        return
    flags = [name for name in identity if name in changed and name.startswith("--")]
    # Other data brings other defaults with it, so it is named before any other flag.
    if changed & {DATA, DATA_SIZE} and not changed & {f"--{name}" for name in DATA_FLAGS}:
        cause = "other data: images or labels have been added, removed or changed since"
    elif flags:
        listed = (f"{name}={identity[name]!r} (it had {stored[name]!r})" for name in flags)
        cause = f"other settings: {', '.join(listed)}"
    elif BUDGETS_FORMAT in changed:
        cause = f"another --export: its budgets apply to {stored[BUDGETS_FORMAT]}"
    elif SCALING in changed:
        cause = "another scaling of the pixels" + (
            ": its preset's has changed"
            if SCALING in stored
            else ": the release that began it didn't give this preset its own"
        )
    else:
        cause = "other weights to start from: their file or preset has changed"
    raise ValueError(
        f"The run in {folder} had {cause}. Choose another --output_dir, or pass --overwrite to "
        "replace it."
    )


def warn_if_unrecorded(stored: dict[str, Any] | None, flags: Any, folder: Path) -> None:
    """An earlier release stored no fingerprint, so only the counts and classes were compared."""
    if DATA not in (stored or {}) and flags.dataset != "sample":
        warnings.warn(
            f"{folder} has no record of the images it was trained on. If {flags.dataset} has "
            "changed since, train again with --overwrite.",
            stacklevel=2,
        )
