"""One command at a time writes to a folder."""

import os
from pathlib import Path

import pytest

from keras_prunetrain.cli import progress
from keras_prunetrain.cli.lock import locked
from keras_prunetrain.cli.main import main
from tests.cli.tiny_runs import FLAGS, contents
from tests.helpers import finish, start, wait_for

HOLDER = """
import pathlib, signal
from keras_prunetrain.cli.lock import locked
with locked(pathlib.Path("out")):
    print("held", flush=True)
    signal.pause()
"""
SECOND = """
import sys
from keras_prunetrain.cli.main import main
print("exit code", main(sys.argv[1:]))
"""


def test_a_second_command_is_refused_at_once_while_the_first_trains(tiny_inputs, monkeypatch):
    outputs = []

    def second(self, epoch, logs=None):
        outputs.append(finish(start("-c", SECOND, *FLAGS, cwd=Path.cwd())))
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.EpochLines, "on_epoch_begin", second)
    assert main(FLAGS) == 130
    assert "out is in use" in outputs[0] and "exit code 1" in outputs[0]
    assert "Data:" not in outputs[0]


@pytest.mark.parametrize(
    "flag", ["--overwrite", "--export=onnx", "--evaluate=patients.npz", "--output_dir=link"]
)
def test_each_command_that_writes_needs_the_lock(flag, tiny_run, capsys):
    before = contents()
    os.symlink("out", "link")
    with locked(Path("out")):
        assert main([*FLAGS, flag]) == 1
    assert "in use by another command" in capsys.readouterr().err and contents() == before


def test_a_killed_command_leaves_no_lock(tiny_run, capsys):
    with start("-c", HOLDER, cwd=Path.cwd()) as holder:
        try:
            wait_for(holder, "held")
            assert main(FLAGS) == 1
        finally:
            holder.kill()
    assert main(FLAGS) == 0 and "finished already" in capsys.readouterr().out


def test_a_refused_command_leaves_no_folder(tiny_inputs):
    assert main([*FLAGS, "--dataset=missing.npz", "--output_dir=runs/new"]) == 1
    assert not Path("runs").exists()
