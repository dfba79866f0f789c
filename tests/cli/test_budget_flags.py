from pathlib import Path

import keras
import pytest
from keras import layers

from keras_prunetrain.cli.main import main
from keras_prunetrain.exporting.converting import Conversion, Form
from tests.cli.tiny_runs import INPUTS, save_model

FLAGS = [*INPUTS, "--epochs=2", "--output_dir=out"]


@pytest.fixture(autouse=True)
def wide_model(tiny_inputs):
    save_model(*(layers.Conv2D(192, 3, activation="relu") for _ in range(2)))


@pytest.mark.parametrize(
    "export, name",
    [
        ([], "model.keras"),
        (["--export=onnx,litert_int8"], "model_int8.tflite"),
        pytest.param(["--export=onnx"], "model.onnx", marks=pytest.mark.slow),
    ],
)
def test_the_size_is_that_of_the_smallest_file(export, name, capsys):
    assert main([*FLAGS, "--target_size=200kB", *export]) == 0
    assert 180e3 <= Path("out", name).stat().st_size <= 200e3
    output = capsys.readouterr().out
    dense = keras.models.load_model("secret_net.keras").count_params() * 4 / 1e6
    assert f"Size of the weights:  {dense:.3g} MB -> " in output and "Latency:" in output
    assert f"Shipped file:         {name}" in output and "target_size=200kB met" in output
    assert ("in the same form" in output) == bool(export)


@pytest.mark.slow
def test_a_budget_is_measured_in_the_form_that_ships(monkeypatch, capsys):
    monkeypatch.setattr(Conversion, "forms", lambda self: [Form("float16 weights")])
    assert main([*FLAGS, "--target_size=200kB", "--export=litert_int8", "--pretrained"]) == 0
    assert 180e3 <= Path("out/model_float16.tflite").stat().st_size <= 200e3
    assert "MB as model_float16.tflite" in capsys.readouterr().out


@pytest.mark.slow
def test_biases_that_start_at_zero_count_in_the_size():
    save_model(*(layers.Dense(64, "relu") for _ in range(20)))
    flags = ["--target_size=200kB", "--export=onnx", "--batch_size=54"]
    assert main([*FLAGS, *flags]) == 0 and Path("out/model.onnx").stat().st_size <= 200e3


@pytest.mark.slow
def test_a_run_keeps_the_format_that_its_budget_is_for(capsys):
    assert main([*FLAGS, "--target_size=200kB"]) == 0
    Path("out/run.json").unlink()
    assert main([*FLAGS, "--target_size=200kB", "--export=onnx"]) == 1
    assert "its budgets apply to model.keras" in capsys.readouterr().err


@pytest.mark.parametrize(
    "export, runtime",
    [("", "TensorFlow"), ("litert_int8", "LiteRT"), ("onnx", "ONNX Runtime")],
)
@pytest.mark.slow
def test_the_latency_is_measured_in_the_runtime_of_the_export(export, runtime, capsys):
    assert main([*FLAGS, "--target_latency=0.001us", f"--export={export}"]) == 1
    assert f" ms in {runtime}, or " in capsys.readouterr().err
    assert main([*FLAGS, "--target_latency=9s", f"--export={export}"]) == 0


def test_the_preview_trains_and_writes_nothing(capsys):
    assert main([*FLAGS, "--preview", "--export=litert"]) == 0
    output = capsys.readouterr().out
    assert "target_flops=0.25" in output and "model.tflite" in output and not Path("out").exists()
    rows = {x.split()[0]: x.split() for x in output.splitlines()}
    assert float(rows["target_size=0.25"][-2]) <= 0.25 * float(rows["dense"][-2])


@pytest.mark.slow
def test_max_drop_shrinks_a_finished_runs_model(finished, photos, capsys):
    flags = [f"--dataset={photos}", f"--initial_model={finished}/model.keras", "--output_dir=out"]
    assert main([*flags, "--max_drop=1%", "--epochs=4", "--learning_rate=1e-4"]) == 0
    assert "100.00% on the held-out images, last epoch; 100.00% before" in capsys.readouterr().out
    assert Path("out/model.keras").stat().st_size < (finished / "model.keras").stat().st_size


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--target_size=2"], '"2MB"'),
        (["--target_latency=fast"], '"5ms"'),
        (["--max_drop=0.01"], "untrained"),
        (["--target_size=2MB", "--method=dense"], "prunes nothing"),
    ],
)
def test_a_budget_that_cant_work_is_refused(flags, message, capsys):
    assert main([*FLAGS, *flags]) == 1 and message in capsys.readouterr().err
