"""The name and the present version of each stored format, and the one check of a version."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_prunetrain.saving.files import write_text


@dataclass(frozen=True)
class Format:
    name: str
    version: int

    @property
    def header(self) -> dict[str, Any]:
        return {"format": self.name, "version": self.version}

    def check(self, stored: Mapping[str, Any], source: object) -> int:
        """The version of `stored`. Raises a `ValueError` that names `source` if it is unknown."""
        version = stored.get("version")
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"{source} is damaged: it has no version. Received: {version!r}")
        if version > self.version:
            raise ValueError(
                f"{source} is from a newer release; upgrade keras-prunetrain. This one reads up to "
                f"version {self.version}. Received: version {version}"
            )
        return version

    def write(self, path: Path, **fields: Any) -> None:
        write_text(path, json.dumps({**self.header, **fields}))

    def read(self, path: Path, *fields: str) -> list[Any]:
        """The values of `fields` in a file that `write` made."""
        try:
            self.check(stored := json.loads(path.read_bytes()), path)
            return [stored[name] for name in fields]
        except (json.JSONDecodeError, UnicodeError, AttributeError, KeyError):
            raise ValueError(f"{path} is damaged. Restore it, or delete it.") from None


CHECKPOINT = Format("keras-prunetrain-checkpoint", 4)
FILE_LIST = Format("keras-prunetrain-files", 1)
PREPROCESSING = Format("keras-prunetrain-preprocessing", 1)
PRUNED_LAYER = Format("keras-prunetrain-pruned-layer", 3)
RECORD = Format("keras-prunetrain-architecture", 3)
RUN_LOG = Format("keras-prunetrain-run", 2)
WIDTH_SPEC = Format("keras-prunetrain-widths", 2)
