"""The order in which a track runs its arms, with a stand-in for the training itself."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def track(monkeypatch, tmp_path):
    """Runs two seeds on the named machine, stops before arm `stop_at`, and lists what ran."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "apps")
    workers, running, trials = (
        importlib.import_module(f"benchmarks.{name}") for name in ("workers", "running", "trial")
    )
    work = trials.Work("half_vgg11", ("narrow",))
    dense = trials.Trial(work, "dense", "", 0, "float32", "", None, 0.5, 100)

    def run(machine, stop_at=None, knobs=None):
        ran = []

        def train(function, trial, arm):
            if (trial.arm, trial.knob, trial.seed) == stop_at:
                raise InterruptedError
            ran.append(trial)
            accuracy = 0.6 if trial.knob == "8" else 0.5
            return {"accuracy": accuracy, "flops_ratio": 0.47, "seconds": 60 + trial.seed}

        monkeypatch.setattr(workers, "machine", lambda: machine)
        monkeypatch.setattr(workers, "in_new_process", train)
        if stop_at:
            with pytest.raises(InterruptedError):
                running.run_track(tmp_path, dense, 2)
        else:
            assert len(running.run_track(tmp_path, dense, 2, knobs)) == 6
        return ran

    return run


def test_a_rival_tunes_on_held_out_images_and_gets_our_time_and_flops(track):
    rivals = [trial for trial in track("a") if trial.arm == "narrow"]
    assert [(t.knob, t.seed, t.validate, t.seconds, t.flops) for t in rivals] == [
        ("16", 100, True, 160, 0.47),
        ("8", 100, True, 160, 0.47),
        ("8", 0, False, 60, 0.47),
        ("8", 1, False, 61, 0.47),
    ]


def test_a_given_knob_is_used_without_tuning(track):
    ran = track("a", knobs={"narrow": "16"})
    assert [trial.knob for trial in ran if trial.arm == "narrow"] == ["16", "16"]
    assert not any(trial.validate for trial in ran)


@pytest.mark.parametrize(
    ("arguments", "choices"),
    [
        (["--suite=scratch", "--knobs=narrow=4"], "narrow=16, narrow=8, torch_pruning="),
        (["--suite=scratch", "--networks=resnet20", "--knobs=shallow"], "shallow=first"),
        (["--suite=micro", "--knobs=narrow=8"], "takes nothing"),
    ],
)
def test_a_knob_that_a_network_lacks_is_refused_before_any_work(arguments, choices, tmp_path):
    script = Path(__file__).parents[1] / "apps" / "benchmark.py"
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert choices in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_track_goes_on_where_it_stopped(track):
    track("a", stop_at=("narrow", "8", 1))
    assert [(trial.arm, trial.seed) for trial in track("a")] == [("narrow", 1)]
    assert track("b") == []


def test_an_unfinished_seed_starts_again_on_another_machine(track, tmp_path):
    track("a", stop_at=("narrow", "8", 1))
    assert [(t.arm, t.seed) for t in track("b")] == [("dense", 1), ("ours", 1), ("narrow", 1)]
    kept = [json.loads(path.read_text()) for path in tmp_path.glob("other-machine-*/*")]
    assert [result["machine"] for result in kept] == ["a", "a"]


def test_unfinished_tuning_starts_again_on_another_machine(track):
    track("a", stop_at=("narrow", "8", 100))
    assert [trial.knob for trial in track("b") if trial.validate] == ["", "16", "8"]


def test_only_a_residual_network_tries_leaving_its_streams_whole(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "apps")
    works = importlib.import_module("benchmarks.trial").TRACKS["scratch"]
    vgg, resnet = (set(work.knobs("torch_pruning")) for work in works)
    assert len(vgg) == 5 and vgg < resnet
    assert {knob.split()[2] for knob in resnet - vgg} == {"inner"}


def test_only_resnet20_is_thin_enough_to_try_multiples_of_four(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "apps")
    works = importlib.import_module("benchmarks.trial").TRACKS["scratch"]
    assert [work.knobs("narrow") for work in works] == [["16", "8"], ["16", "8", "4"]]
