import contextlib
import shutil

import numpy as np
import pytest
from PIL import Image

from keras_prunetrain.cli.main import main
from tests.cli import tiny_runs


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


@pytest.fixture
def tiny_inputs(tmp_path, monkeypatch):
    """Makes the working folder one with the model and the data of `tiny_runs.FLAGS`."""
    monkeypatch.chdir(tmp_path)
    tiny_runs.save_data()
    tiny_runs.save_model()


@pytest.fixture(scope="session")
def _first_tiny_run(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("tiny")):
        tiny_runs.save_data()
        tiny_runs.save_model()
        assert main(tiny_runs.FLAGS) == 0
    return folder


@pytest.fixture
def tiny_run(_first_tiny_run, tmp_path, monkeypatch):
    """Like `tiny_inputs`, with the finished run in `out`."""
    monkeypatch.chdir(shutil.copytree(_first_tiny_run, tmp_path / "work"))
