import csv
import io
import json
import shutil

import numpy as np
import pytest

from keras_prunetrain.cli.finished import FinishedRun
from keras_prunetrain.cli.main import main
from keras_prunetrain.data import load_data

pytestmark = pytest.mark.slow


def test_a_small_folder_learns_with_no_tuning(finished):
    log = json.loads((finished / "run.json").read_text())
    assert log["epochs"][-1]["logs"]["val_accuracy"] == 1


def test_predictions_have_trainings_preprocessing(finished, photos, capsys):
    assert main([f"--output_dir={finished}", f"--predict={photos}", "--csv"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert len(rows) == 120 and all(row["file"].split("/")[-2] == row["class"] for row in rows)
    held_out = next(iter(load_data(str(photos)).test(12)))[0]
    printed = np.array([float(row["probability"]) for row in rows])
    for chance in FinishedRun(finished).probabilities(held_out).max(1):
        assert np.abs(printed - chance).min() <= 6e-5


def test_a_photo_that_cant_be_read_is_named_and_the_rest_answered(
    finished, photos, tmp_path, capsys
):
    (tmp_path / "broken.jpg").write_text("no")
    assert (
        main([f"--output_dir={finished}", f"--predict={tmp_path},{photos / 'red' / '0.jpg'}"]) == 1
    )
    output = capsys.readouterr()
    assert "broken.jpg" in output.err and output.out.splitlines()[1].split()[1] == "red"


def test_a_run_without_a_record_of_its_preprocessing_still_answers(finished, photos, tmp_path):
    (shutil.copytree(finished, tmp_path / "old") / "preprocessing.json").unlink()
    assert FinishedRun(tmp_path / "old").framing == FinishedRun(finished).framing


def test_evaluation_goes_by_the_names_of_the_classes(finished, photos, tmp_path, capsys):
    shutil.copytree(photos / "red", tmp_path / "red")
    shutil.copy(photos / "blue" / "0.jpg", tmp_path / "red" / "wrong.jpg")
    assert main([f"--output_dir={finished}", f"--evaluate={tmp_path}"]) == 0
    assert f"Accuracy: {40 / 41:.2%} on 41 images" in capsys.readouterr().out
    gallery = (finished / "evaluation_mistakes_with_your_photos.html").read_text()
    report = (finished / "evaluation.html").read_text()
    assert "red, taken for blue" in gallery and "red, taken for blue" not in report
    assert "41 labelled images" in report and tmp_path.name not in report
    (tmp_path / "red").rename(tmp_path / "crimson")
    assert main([f"--output_dir={finished}", f"--evaluate={tmp_path}"]) == 1
    assert "crimson" in capsys.readouterr().err


def test_the_report_has_the_classes(finished):
    evaluation = json.loads((finished / "run.json").read_text())["evaluation"]
    assert evaluation["confusion"] == [[index, index, 4] for index in range(3)]
    assert "Confusion matrix" in (finished / "report.html").read_text()


def test_using_a_run_that_isnt_there_trains_nothing(tmp_path, photos, capsys):
    assert main([f"--output_dir={tmp_path}", f"--predict={photos}"]) == 1
    assert "no finished run" in capsys.readouterr().err and not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "kind, name",
    [("litert", "model.tflite"), ("litert_int8", "model_int8.tflite"), ("onnx", "model.onnx")],
)
def test_each_export_runs_in_its_runtime(finished, kind, name, capsys):
    assert main([f"--output_dir={finished}", f"--export={kind}"]) == 0
    row = capsys.readouterr().out.splitlines()[-1].split()
    assert row[0] == name and row[-3::2] == ["100.00%"] * 2 and (finished / name).is_file()


def test_an_export_with_other_outputs_is_not_kept(finished, tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(finished, tmp_path / "run", ignore=shutil.ignore_patterns("*.tflite"))
    wrong = lambda *file: lambda inputs: {"output_0": np.zeros((1, 3))}  # noqa: E731
    monkeypatch.setattr("keras_prunetrain.exporting.checked.open_file", wrong)
    assert main([f"--output_dir={folder}", "--export=litert"]) == 1
    assert "none was kept" in capsys.readouterr().err and not list(folder.glob("*.tflite"))
