import numpy as np
import pytest

from keras_prunetrain.data import load_data, store


@pytest.fixture
def collect():
    """Joins a dataset's batches into (images, labels)."""
    return lambda dataset: tuple(
        np.concatenate(part) for part in zip(*dataset.as_numpy_iterator(), strict=True)
    )


@pytest.fixture(params=["memory", "streamed"])
def storage(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(store, "MEMORY_LIMIT", 0)
    return request.param


@pytest.fixture
def load_arrays(tmp_path):
    """Loads a dict of arrays by way of an .npz file."""

    def load(arrays, **options):
        path = tmp_path / "arrays.npz"
        np.savez_compressed(path, **arrays)
        return load_data(str(path), **options)

    return load
