"""A write that fails gives one line that names the file, and the run can go on."""

import errno
import json
import os
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest

from keras_prunetrain.cli.main import main
from keras_prunetrain.exporting.isolation import isolated
from tests.cli.tiny_runs import FLAGS, contents

# Only pytest turns those on, and the tests count the lines of an error.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
IN_ORDER = (
    *(".prunetrain-files.json", "checkpoints/checkpoint-000001.npz", "metrics.csv"),
    *("model.keras", "widths.json", "class_names.json", "preprocessing.json"),
    *("mistakes_with_your_photos.html", "report.html", "run.json"),
)


@contextmanager
def files_of_at_most(size):
    """The system then fails a longer write, in Python's code and in TensorFlow's alike."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.slow
def test_a_run_gets_past_a_failure_of_each_write_in_turn(tiny_run, monkeypatch, capsys):
    def replace(source, target):
        if Path(target) == Path("out", name):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        os.rename(source, target)

    whole = contents()
    Path("out").rename("uninterrupted")
    for name in IN_ORDER:
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", replace)
            assert main(FLAGS) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith(f"Error: Can't write out/{name}: No space left on device.")
    assert main(FLAGS) == 0 and set(contents()) == set(whole)
    logs = (json.loads(files["run.json"])["epochs"][-1]["logs"] for files in (contents(), whole))
    assert next(logs) == pytest.approx(next(logs))


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["model.keras", "saved_model"])
def test_a_model_that_does_not_fit(name, tiny_run, capsys):
    before = contents()
    Path("out/run.json").unlink()
    size = len(before["model.keras"])
    with files_of_at_most(size // 2 if name == "model.keras" else size + 100):
        assert main(FLAGS) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"Error: Can't write out/{name}: File too large.")
    assert main(FLAGS) == 0 and set(contents()) == set(before)


@pytest.mark.slow
@pytest.mark.parametrize("kind, name", [("litert", "model.tflite"), ("onnx", "model.onnx")])
def test_an_export_that_does_not_fit(kind, name, tiny_run, capsys):
    before = contents()
    isolated.start()  # It outlives the test, and must not inherit the limit.
    with files_of_at_most(1500):
        assert main(["--output_dir=out", f"--export={kind}"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"Error: Can't write out/{name}: File too large.")
    assert contents() == before
