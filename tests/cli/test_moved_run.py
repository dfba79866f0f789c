"""A run that goes on where another precision is the fast one."""

import json

import pytest

from keras_prunetrain.cli import progress
from keras_prunetrain.cli.main import main

pytestmark = pytest.mark.slow
SHORT = ["--image_size=8", "--max_examples=32", "--epochs=4", "--batch_size=16", "--interval=1"]


@pytest.mark.parametrize(
    "before, after", [("mixed_bfloat16", "float32"), ("float32", "mixed_bfloat16")]
)
def test_a_run_goes_on_at_another_precision(before, after, tmp_path, monkeypatch, capsys):
    seen = []

    def watch(self, epoch, logs=None):
        seen.append((epoch, self.model.layers[-2].dtype_policy.name))
        if seen[-1] == (1, before):
            raise OSError("The power failed.")

    monkeypatch.setattr(progress.EpochLines, "on_epoch_begin", watch)
    monkeypatch.setattr(progress.EpochLines, "on_epoch_end", lambda *_: None)
    flags = [*SHORT, f"--output_dir={tmp_path}"]
    assert main([*flags, f"--precision={before}"]) == 1
    assert "began with" not in capsys.readouterr().out

    assert main([*flags, "--precision=mixed_float16"]) == 1
    assert f"--precision='mixed_float16' (it had '{before}')" in capsys.readouterr().err

    assert main([*flags, f"--precision={after}"]) == 0
    assert f"This run began with --precision={before}." in capsys.readouterr().out
    assert seen == [(0, before), (1, before), (1, after), (2, after), (3, after)]
    epochs = json.loads((tmp_path / "run.json").read_text())["epochs"]
    assert [epoch["precision"] for epoch in epochs] == [before, after, after, after]
    ratios = [epoch["logs"]["flops_ratio"] for epoch in epochs]
    assert ratios[-1] <= 0.5 < ratios[0] < 1, "It must have moved in the middle of its descent."
