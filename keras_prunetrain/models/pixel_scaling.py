"""How a pretrained network wants its pixels, as the files of timm and Hugging Face state it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from keras_prunetrain.internals.presets import read_json

PROCESSOR_FILE = "preprocessor_config.json"


class Scaling(NamedTuple):
    """For each channel, the network takes `pixel * scale + offset`, with pixels from 0 to 255."""

    scale: list[float]
    offset: list[float]


def stated_scaling(preset: str, channels: int, has_converter: bool) -> Scaling | None:
    """`None` if no file states it. Raises a `ValueError` if one does so only in part.

    If the preset is in Keras's own format and `has_converter`, that has the last word.
    """
    config = read_json(preset, "config.json") or {}
    if "registered_name" in config and has_converter:
        return None
    # Older releases of timm wrote these at the top level.
    if "mean" in (timm := config.get("pretrained_cfg") or config):
        return _scaling("config.json", 1 / 255, timm, ("mean", "std"), channels)
    if (processor := read_json(preset, PROCESSOR_FILE)) is None:
        return None
    factor = processor.get("rescale_factor", 1 / 255) if processor.get("do_rescale", True) else 1
    if not processor.get("do_normalize", True):
        processor = {"image_mean": 0, "image_std": 1}
    return _scaling(PROCESSOR_FILE, factor, processor, ("image_mean", "image_std"), channels)


def _scaling(
    file: str, factor: Any, entries: Mapping[str, Any], names: tuple[str, str], channels: int
) -> Scaling:
    """From `(pixel * factor - mean) / deviation`, where `names` are those of the last two."""
    given = [entries.get(name) for name in names]
    problem = ValueError(
        f"its {file} must give {' and '.join(names)}, each as one number or {channels}. "
        f"Received: {given[0]!r} and {given[1]!r}, after a factor of {factor!r}"
    )
    try:
        factor, mean, deviation = (
            np.broadcast_to(np.array(x, float), channels) for x in (factor, *given)
        )
    except (TypeError, ValueError):
        raise problem from None
    if not (np.isfinite([factor, mean, deviation]).all() and factor.all() and deviation.all()):
        raise problem
    return Scaling((factor / deviation).tolist(), (-mean / deviation).tolist())
