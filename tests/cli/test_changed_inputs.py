"""A run is the answer only to a command with its data, its weights and its flags."""

import shutil
from pathlib import Path

import keras
import numpy as np
import pytest
from PIL import Image

from keras_prunetrain.cli.main import main
from tests.cli.tiny_runs import FLAGS, contents, save_data, save_model

CHANGES = {
    "labels": (lambda: save_data(labels=(np.arange(60) + 1) % 3), "other data"),
    "pixels": (lambda: save_data(seed=1), "other data"),
    "weights": (save_model, "other weights to start from"),
}


@pytest.fixture(autouse=True)
def photo(tiny_run):
    Image.new("RGB", (8, 8)).save("photo.jpg")


@pytest.mark.parametrize("use", [[], ["--predict=photo.jpg"], ["--export=onnx"]], ids=str)
@pytest.mark.parametrize("change", CHANGES)
def test_a_finished_run_is_refused_once_its_inputs_have_changed(change, use, capsys):
    before, (apply, message) = contents(), CHANGES[change]
    keras.utils.set_random_seed(1)
    apply()
    assert main([*FLAGS, *use]) == 1
    assert message in capsys.readouterr().err and contents() == before


def test_an_unfinished_run_does_not_go_on_with_other_labels(capsys):
    Path("out/run.json").unlink()
    Path("out/checkpoints/checkpoint-000002.npz").unlink()
    CHANGES["labels"][0]()
    assert main(FLAGS) == 1 and "other data" in capsys.readouterr().err


def test_using_a_run_with_other_flags_names_them(capsys):
    assert main(["--output_dir=out", "--predict=photo.jpg", "--epochs=9"]) == 1
    assert "--epochs=9 (it had 2)" in capsys.readouterr().err


def test_a_run_is_still_the_answer_when_its_inputs_have_moved_or_gone(capsys):
    Path("patients.npz").rename("moved.npz")
    Path("secret_net.keras").unlink()
    assert main([*FLAGS, "--dataset=moved.npz", "--predict=photo.jpg"]) == 0
    output = capsys.readouterr()
    assert "photo.jpg" in output.out and not output.err


def test_a_run_without_checkpoints_is_not_taken_for_one_on_the_data(capsys):
    shutil.rmtree("out/checkpoints")
    assert main([*FLAGS, "--predict=photo.jpg"]) == 1
    assert "Drop --dataset" in capsys.readouterr().err
    assert main(["--output_dir=out", "--predict=photo.jpg"]) == 0
