"""The files of a keras-hub preset, which has no public function to read one."""

from typing import Any


def read_json(preset: str, name: str) -> dict[str, Any] | None:
    """From a preset's name, address or folder. `None` if it has no such file."""
    from keras_hub.src.utils.preset_utils import load_json

    try:
        return dict(load_json(preset, name))
    except FileNotFoundError:
        return None
