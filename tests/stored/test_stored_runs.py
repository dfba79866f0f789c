"""What the command of earlier releases wrote still opens. Add files; never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest

from keras_prunetrain import write_report
from keras_prunetrain.cli import ownership
from keras_prunetrain.cli.main import main
from keras_prunetrain.saving.checkpoint import load_checkpoint
from keras_prunetrain.saving.formats import RUN_LOG
from keras_prunetrain.saving.run_log import load_run_log

STORED = Path(__file__).parent


@pytest.mark.parametrize(
    "name", ["log1/with_a_path.json", "log1/with_photos.json", "log2/run.json"]
)
def test_a_run_log_opens_without_its_photos_and_paths(name, tmp_path):
    stored, log = json.loads((STORED / name).read_text()), load_run_log(STORED / name)
    assert log["version"] == RUN_LOG.version and log["epochs"] == stored["epochs"]
    assert log["dataset"] == "Own data: 54 training and 6 held-out images, 3 classes, 8x8x3"
    photos = [mistake["png"] for mistake in stored.get("evaluation", {}).get("mistakes", [])]
    assert bool(photos) == ("photos" in name)
    for run in (STORED / name, stored):
        write_report(run, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert ("Confusion matrix" in page) == ("evaluation" in stored)
        assert not any(text in page + json.dumps(log) for text in ("private_photos", *photos))


def test_a_run_in_which_the_rate_chose_sgd_goes_on_with_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "version1/command/tiny.keras", ".")
    shutil.copytree(STORED / "version2/command", "run")
    (loss,) = load_checkpoint(Path("run/checkpoints")).state["history"]["logs"]["loss"]
    flags = ["--initial_model=tiny.keras", "--max_examples=64", "--epochs=3"]
    assert main([*flags, "--learning_rate=0.01", "--output_dir=run"]) == 0
    assert "SGD at 0.01 with cosine decay" in capsys.readouterr().out
    log = json.loads(Path("run/run.json").read_text())
    assert log["version"] == RUN_LOG.version and len(log["epochs"]) == 3
    assert log["epochs"][0]["logs"]["loss"] == loss


def test_a_list_of_the_commands_files(tmp_path):
    shutil.copy(STORED / "files1/files.json", tmp_path / ownership.LIST)
    names = ownership.own_names(tmp_path)
    assert len(names) == 10 and {"model.keras", "checkpoints", "run.json"} <= names
