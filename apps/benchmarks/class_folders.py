"""Reading small images of one size, without TensorFlow."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image


def _pixels(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image.convert("RGB"))


def store_arrays(folder: Path, path: Path) -> None:
    """From `train/CLASS/*` and `test/CLASS/*` in `folder` to an `.npz` file."""
    classes = sorted({file.parent.name for file in folder.glob("*/*/[!.]*")})
    arrays: dict[str, Any] = {}
    with ProcessPoolExecutor() as pool:
        for split in ("train", "test"):
            if not (files := sorted(folder.glob(f"{split}/*/[!.]*"))):
                raise SystemExit(f"{folder} has no images in {split}/CLASS/.")
            arrays[f"x_{split}"] = np.array(list(pool.map(_pixels, files, chunksize=1000)))
            arrays[f"y_{split}"] = np.array([classes.index(f.parent.name) for f in files], "int32")
    np.savez(path, **arrays)
