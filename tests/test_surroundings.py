"""Other people's machines: remote addresses, file systems without locks, odd GPUs."""

import errno
import os

import pytest
import tensorflow as tf

from keras_prunetrain import export_model, fit, write_report
from keras_prunetrain.backends.tensorflow import devices, output_check
from keras_prunetrain.cli.lock import locked
from keras_prunetrain.cli.main import main
from keras_prunetrain.internals.journal import overridden
from tests.helpers import chain


def test_an_address_never_becomes_a_local_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model, address = chain(), "ram://bucket/run"
    for use in (
        lambda: fit(model, tf.data.Dataset.range(4).batch, checkpoint_dir=address),
        lambda: fit(model, tf.data.Dataset.range(4).batch, checkpoint_dir=type(tmp_path)(address)),
        lambda: export_model(model, address, "saved_model"),
        lambda: write_report([], address),
        lambda: write_report(address, "report.html"),
    ):
        with pytest.raises(ValueError, match="mounted file system"):
            use()
    for flag in ("output_dir", "dataset", "initial_model", "compare", "predict", "flagfile"):
        assert main([f"--{flag}={address}"]) == 1
        assert f"--{flag} must be on this machine" in capsys.readouterr().err
    assert not os.listdir()


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_file_system_without_locks_is_used_with_a_warning(code, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(UserWarning, match="no locks"), locked(tmp_path / "run"):
        assert (tmp_path / "run").is_dir()
    assert not any(tmp_path.iterdir())


def test_a_gpu_without_memory_statistics_reports_none(monkeypatch):
    monkeypatch.setattr(devices, "gpus", lambda: ["GPU:7"])
    assert devices.take_peak_memory(tf.distribute.get_strategy()) == 0


def test_the_output_check_runs_without_tf32():
    is_on = tf.config.experimental.tensor_float_32_execution_enabled
    assert not output_check._quietly(is_on) and is_on()


def test_patching_what_isnt_there_is_an_error():
    with pytest.raises(AttributeError, match="no _renamed to replace"):
        overridden(chain(), _renamed=None).__enter__()
