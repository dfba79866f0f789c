"""`--overwrite` loses nothing but the run that it has replaced."""

import itertools
import json
import os
import shutil
from pathlib import Path

import pytest
from PIL import Image

from keras_prunetrain.cli import ownership, progress, replacing
from keras_prunetrain.cli.main import main
from tests.cli.tiny_runs import FLAGS, contents

USERS = (
    *("notes.txt", "model.onnx", "evaluation.html", "saved_model/notes.txt"),
    *("checkpoints/best.keras", "checkpoints/checkpoint-1.npz"),
)


def add_users_files(names=USERS):
    for name in names:
        Path("out", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out", name).write_text("mine")


def test_a_run_that_diverges_leaves_the_one_that_it_began_from(tiny_run, capsys):
    before = contents()
    again = ["--initial_model=out/model.keras", "--overwrite", "--learning_rate=1e30"]
    assert main([*FLAGS, *again]) == 1 and "diverged" in capsys.readouterr().err
    assert before.items() <= contents().items()


def test_the_old_run_stays_until_the_new_one_has_finished(tiny_run, monkeypatch, capsys):
    def crash(self, epoch, logs=None):
        if epoch == 1:
            raise KeyboardInterrupt

    add_users_files()
    ownership.claim(Path("out"), ["model.tflite"])
    Path("out/model.tflite").write_text("an export of the old run")
    before = contents()
    flags = [*FLAGS, "--initial_model=out/model.keras", "--epochs=3", "--overwrite"]
    with monkeypatch.context() as patch:
        patch.setattr(progress.EpochLines, "on_epoch_end", crash)
        assert main(flags) == 130
    assert before.items() <= contents().items()

    assert main(flags) == 0 and "Resuming at epoch 1.00" in capsys.readouterr().out
    after = contents()
    assert len(json.loads(after["run.json"])["epochs"]) == 3
    assert after["model.keras"] != before["model.keras"]
    assert [after[name] for name in USERS] == [b"mine"] * len(USERS)
    assert set(before) - set(after) == {"model.tflite", "checkpoints/checkpoint-000001.npz"}
    assert set(after) - set(before) == {"checkpoints/checkpoint-000003.npz"}
    assert "model.tflite" not in ownership.own_names(Path("out"))


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    "name", ["model.keras", "run.json", "metrics.csv", "saved_model/saved_model.pb"]
)
def test_a_users_file_under_one_of_our_names_is_never_replaced(name, flags, tiny_inputs, capsys):
    add_users_files([name])
    assert main([*FLAGS, *flags]) == 1 and "didn't write" in capsys.readouterr().err
    assert contents() == {name: b"mine"}


@pytest.mark.parametrize(
    "flag, name", [("--export=onnx", "model.onnx"), ("--evaluate=patients.npz", "evaluation.html")]
)
def test_using_a_run_replaces_no_file_of_the_users(flag, name, tiny_run, capsys):
    add_users_files([name])
    assert main(["--output_dir=out", flag]) == 1 and f"has {name}" in capsys.readouterr().err
    assert contents()[name] == b"mine"


@pytest.mark.parametrize("had_exports", [False, True], ids=["first release", "second release"])
def test_a_run_of_an_earlier_release_is_known_without_a_list(had_exports, tiny_run):
    Path("out", ownership.LIST).unlink()
    if not had_exports:
        Path("out/preprocessing.json").unlink()
    add_users_files(["notes.txt", "model.onnx"])
    ownership.delete_run(Path("out"))
    assert set(contents()) == ({"notes.txt"} if had_exports else {"notes.txt", "model.onnx"})


def test_a_crash_at_any_point_of_the_exchange_is_made_good(tiny_run, monkeypatch):
    shutil.copytree("out", "new")
    for name in set(contents("new")) - {ownership.LIST}:
        Path("new", name).write_text(f"the new {name}")
    add_users_files()
    expected = {**contents("new"), **dict.fromkeys(USERS, b"mine")}

    def failing(function, countdown):
        def call(*args, **kwargs):
            if not next(countdown):
                raise KeyboardInterrupt
            return function(*args, **kwargs)

        return call

    for step in itertools.count(1):
        folder = shutil.copytree("out", Path(f"crash{step}"))
        new = shutil.copytree("new", replacing.subfolder(folder, "key"))
        countdown = itertools.count(step, -1)
        with monkeypatch.context() as patch:
            for name in ("os.rename", "os.unlink"):
                patch.setattr(name, failing(getattr(os, name[3:]), countdown))
            try:
                replacing.replace_run(folder, new)
                break
            except KeyboardInterrupt:
                pass
        if ownership.is_finished(folder):  # It is then one whole run, the old or the new.
            whole = {k: v for k, v in contents(folder).items() if not k.startswith(".repl")}
            assert whole in (contents(), expected)
        replacing.complete_replacement(folder)
        assert contents(folder) == expected
    assert step > 20 and contents(folder) == expected


def test_predicting_completes_an_exchange(tiny_run, capsys):
    Path("out").rename("new")
    Path("out").mkdir()
    Path("new").rename("out/.replacement-moving")
    Image.new("RGB", (8, 8)).save("photo.jpg")
    assert main(["--output_dir=out", "--predict=photo.jpg"]) == 0
    assert "photo.jpg" in capsys.readouterr().out and ownership.is_finished(Path("out"))
