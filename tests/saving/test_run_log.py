import json
import os

import numpy as np
import pytest

from keras_prunetrain.saving.formats import RUN_LOG
from keras_prunetrain.saving.run_log import load_run_log, save_run_log
from tests.reporting.made_up_runs import made_up_run


def test_a_log_comes_back_from_its_file_or_its_folder(tmp_path):
    log = made_up_run("模型 é")
    save_run_log(log, tmp_path / "new" / "run.json")
    assert load_run_log(tmp_path / "new" / "run.json") == log
    assert load_run_log(str(tmp_path / "new")) == log


def test_numpy_and_non_finite_values_become_strict_json(tmp_path):
    log = made_up_run()
    log["epochs"][0]["logs"] = {"a": float("nan"), "b": np.float32("-inf"), "c": np.int64(3)}
    log["layers"][0]["peaks"] = np.array([[0.5, np.nan]])
    save_run_log(log, tmp_path)
    saved = json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    assert saved["epochs"][0]["logs"] == {"a": None, "b": None, "c": 3}
    assert saved["layers"][0]["peaks"] == [[0.5, None]]
    assert np.isnan(log["epochs"][0]["logs"]["a"])


def test_a_failed_save_keeps_the_old_file_and_leaves_no_other(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    save_run_log(made_up_run("old"), tmp_path)
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        save_run_log(made_up_run("new"), tmp_path)
    assert load_run_log(tmp_path)["name"] == "old"
    assert os.listdir(tmp_path) == ["run.json"]


@pytest.mark.parametrize("name", ["", "absent", "absent.json"])
def test_a_missing_log_is_named(tmp_path, name):
    with pytest.raises(ValueError, match="Cannot read a run log") as error:
        load_run_log(tmp_path / name)
    assert str(tmp_path / name) in str(error.value)


@pytest.mark.parametrize(
    "content, message",
    [
        (b"", "damaged"),
        (b'{"format": "keras-prunetrain-run", "vers', "damaged"),
        (b"\x89PNG\r\n\x1a\n", "damaged"),
        (b"[1, 2]", "not a run log"),
        (b'{"format": "other"}', "not a run log"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "run.json").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load_run_log(tmp_path)


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda log: log.update(version=RUN_LOG.version + 1), "upgrade keras-prunetrain"),
        (lambda log: log.update(version="1"), "damaged: it has no version"),
        (lambda log: log.pop("epochs"), 'log has no "epochs"'),
        (lambda log: log["epochs"][2]["cost"].pop("flops"), r'epochs\[2\].cost has no "flops"'),
        (lambda log: log["layers"][1]["peaks"][0].pop(), "'conv_1' differ in length"),
        (lambda log: log.update(gating=[1]), "log.gating must be"),
        (lambda log: log.update(inference={"ten": {}}), "must be batch sizes"),
    ],
)
def test_an_unreadable_log_says_what_is_wrong(tmp_path, damage, message):
    log = made_up_run()
    damage(log)
    save_run_log(log, tmp_path)
    with pytest.raises(ValueError, match=message):
        load_run_log(tmp_path)
