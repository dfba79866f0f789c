"""Two arms that take turns, with a stand-in for the training itself."""

import importlib
from pathlib import Path

import pytest

ARM = """
from benchmarks.trial import TURNS, Clock, Trial, Work

def run(name, steps, path, turns):
    clock = Clock(Trial(Work("", ()), "", "", 0, "", "", None, 1, 2 * TURNS), 0, turns)
    for _ in range(steps):
        with path.open("a") as file:
            file.write(name)
        clock.stepped()
    return 1 / (steps - 1)
"""


@pytest.fixture
def in_turns(monkeypatch, tmp_path):
    (tmp_path / "jax_free_arm.py").write_text(ARM)  # By its name, it needs no TensorFlow.
    for folder in (Path(__file__).parents[1] / "apps", tmp_path):
        monkeypatch.syspath_prepend(folder)

    def run(**steps):
        calls = [("jax_free_arm:run", *pair, tmp_path / "log") for pair in steps.items()]
        return importlib.import_module("benchmarks.pairs").in_turns(*calls)

    return run


def test_they_alternate_and_the_longer_one_finishes_alone(in_turns, tmp_path):
    assert in_turns(a=9, b=5) == [1 / 8, 1 / 4]
    assert (tmp_path / "log").read_text() == "aabbaabbaabaaa"


def test_one_that_fails_does_not_leave_the_other_waiting(in_turns, tmp_path):
    with pytest.raises(ZeroDivisionError):
        in_turns(a=1, b=5)
    assert (tmp_path / "log").read_text() == "abbbbb"
