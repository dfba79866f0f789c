import numpy as np
import pytest
from PIL import Image

from keras_prunetrain.cli.main import main


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """120 JPEG files of mixed sizes, in three classes that differ plainly by colour."""
    root, random = tmp_path_factory.mktemp("photos"), np.random.default_rng(0)
    for channel, name in enumerate(("red", "green", "blue")):
        (root / name).mkdir()
        for index in range(40):
            pixels = random.integers(0, 60, (12 + index % 2, 16, 3), "uint8")
            pixels[:6, :, channel] += 180
            Image.fromarray(pixels).save(root / name / f"{index}.jpg")
    return root


@pytest.fixture(scope="session")
def finished(photos, tmp_path_factory):
    """A run on those photos, with no flag that isn't needed."""
    folder = tmp_path_factory.mktemp("finished")
    assert main([f"--dataset={photos}", f"--output_dir={folder}"]) == 0
    return folder
