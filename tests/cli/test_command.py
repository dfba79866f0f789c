import csv
import json
import shutil

import keras
import numpy as np
import pytest

from keras_prunetrain import build_model
from keras_prunetrain.cli import options, progress, recipe, summary
from keras_prunetrain.cli.main import main
from keras_prunetrain.data import load_data
from tests.helpers import ROOT, finish, start

TINY = [
    "--image_size=8",
    "--max_examples=64",
    "--epochs=2",
    "--batch_size=16",
    "--precision=float32",
]

WITHOUT_US = """
import sys
sys.modules["keras_prunetrain"] = None
import keras, numpy as np, tensorflow as tf
x = np.load("x.npy")
served = tf.saved_model.load("saved_model")
np.savez("out.npz", keras=keras.models.load_model("model.keras")(x), floats=served.serve(x),
         bytes=served.serve_uint8(x.astype("uint8")), one=served.serve(x[:1]),
         names=served.class_names().numpy().astype(str))
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, finish(start("apps/train.py", *TINY, f"--output_dir={folder}"))


@pytest.fixture
def small_model(tmp_path):
    stack = [keras.layers.Rescaling(1 / 255), keras.layers.Conv2D(32, 3), keras.layers.Flatten()]
    model = keras.Sequential([keras.Input((8, 8, 1)), *stack, keras.layers.Dense(10, "softmax")])
    model.save(tmp_path / "mine.keras")
    return [*TINY, f"--initial_model={tmp_path / 'mine.keras'}", f"--output_dir={tmp_path / 'out'}"]


def test_output_is_clean_and_closes_with_a_summary(run):
    folder, output = run
    assert output.startswith("Data: Bundled Fashion-MNIST sample")
    assert "Classes (training/held-out images): T-shirt/top 7/7, " in output
    assert output.index("\nDevices: ") < output.index("Epoch 1/2")
    for label in ("Accuracy:", "FLOPs:", "Parameters:", "Training FLOPs saved:", "Wall time:"):
        assert label in output
    assert "WARNING" not in output and "<html" in (folder / "report.html").read_text()
    with open(folder / "metrics.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 and float(rows[-1]["flops_ratio"]) <= 0.5
    narrow = build_model(
        "resnet20", (8, 8, 1), widths=json.loads((folder / "widths.json").read_text())
    )
    assert narrow.count_params() == int(rows[-1]["params"])


@pytest.mark.parametrize(
    ("wall", "rebuilds", "expected"),
    [
        (21514.5, [40.0, 5.4], "6.0 h of training and validation, 45.4 s of it rebuilding"),
        (1500.0, [90.0, 60.0], "25.0 min of training and validation, 2.5 min of it rebuilding"),
        (64.0, [], "64 s of training and validation, none of it rebuilding"),
    ],
)
def test_the_summary_gives_times_in_fitting_units(run, wall, rebuilds, expected):
    folder, _ = run
    log = json.loads((folder / "run.json").read_text())
    log.update(wall_seconds=wall, rebuilds=[{"seconds": seconds} for seconds in rebuilds])
    assert f" {expected}\n" in summary.summary(log, folder)


def test_each_epoch_ends_with_a_readable_status(run):
    folder, output = run
    last = json.loads((folder / "run.json").read_text())["epochs"][-1]["logs"]
    first, second = (line for line in output.splitlines() if line.startswith("Now "))
    assert first.endswith(tuple(f" {unit} left at this pace" for unit in ("ms", "s", "min")))
    assert f"{last['params']:,.0f} parameters, batch 16," in second and "left" not in second
    assert "val_accuracy: " in output and "params: " not in output


def test_the_status_scales_the_rate_and_leaves_tracing_out():
    logs = {"flops_ratio": 0.5, "params": 313734, "batch_size": 256, "lasso_penalty": 0.26951}
    done = [
        {"logs": logs, "seconds": 900, "steps": 40, "step_seconds": 2, "learning_rate_scale": 2}
    ]
    assert progress.status(done, epochs=181, rate=0.01, validation=10) == (
        "Now 50.0% of the FLOPs, 313,734 parameters, batch 256, penalty 0.27, rate 0.02; "
        "4.5 h left at this pace"
    )


@pytest.mark.slow
def test_a_long_run_has_a_report_before_it_ends(small_model, tmp_path, monkeypatch):
    def crash(self, epoch, logs):
        if epoch == last:
            raise OSError("The power failed.")

    flags, report = [*small_model, "--epochs=4"], tmp_path / "out" / "report.html"
    with monkeypatch.context() as patch:
        patch.setattr(progress.EpochLines, "on_epoch_end", crash)
        last = 1
        assert main(flags) == 1 and not report.exists()
        patch.setattr(progress, "REPORT_SECONDS", 0)
        last = 2
        assert main(flags) == 1
    so_far = report.read_text()
    assert "out, unfinished: 2 of 4 epochs" in so_far and "after 2 epochs" in so_far
    assert "Bundled Fashion-MNIST" in so_far and "Inference speed-up" not in so_far
    assert main(flags) == 0
    assert "unfinished" not in report.read_text() and "Inference speed-up" in report.read_text()


def test_results_load_without_our_package(run):
    folder, _ = run
    data = load_data(image_size=8, max_examples=64)
    x, y = next(iter(data.test(64)))
    np.save(folder / "x.npy", x)
    finish(start("-c", WITHOUT_US, cwd=folder))
    out = np.load(folder / "out.npz")
    accuracy = json.loads((folder / "run.json").read_text())["epochs"][-1]["logs"]["val_accuracy"]
    assert np.mean(out["keras"].argmax(1) == np.argmax(y, 1)) == accuracy
    for name in ("floats", "bytes", "one"):
        np.testing.assert_allclose(out[name], out["keras"][: len(out[name])], rtol=1e-3, atol=1e-3)
    assert tuple(out["names"]) == data.class_names


def test_earlier_results_are_kept(run, tmp_path, capsys):
    folder = shutil.copytree(run[0], tmp_path / "copy")
    flags, written = [*TINY, f"--output_dir={folder}"], (folder / "model.keras").stat().st_mtime_ns
    assert main(flags) == 0 and "finished already" in capsys.readouterr().out
    assert main([*flags, "--seed=1"]) == 1 and "--seed=1 (it had 0)" in capsys.readouterr().err
    assert main([*flags, "--overwrite", "--exclude=typo"]) == 1
    shutil.rmtree(folder / "checkpoints")
    assert main(flags) == 1 and "--overwrite" in capsys.readouterr().err
    assert (folder / "model.keras").stat().st_mtime_ns == written


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags, ratios, penalized",
    [
        (["--method=dense"], [1, 1], [0, 0]),
        (["--method=ssl", "--finetune_epochs=1"], [1, 0.5, 0.5], [1, 1, 0]),
        (["--method=one_shot", "--epochs=3", "--prune_epoch=2"], [1, 0.5, 0.5], [1, 1, 1]),
        (["--method=gating", "--overwrite"], [0.5, 0.5], [1, 1]),
    ],
)
def test_methods_on_a_users_model(flags, ratios, penalized, small_model, tmp_path, run):
    assert main([*small_model, *flags]) == 0
    log = json.loads((tmp_path / "out" / "run.json").read_text())
    assert [epoch["logs"]["flops_ratio"] for epoch in log["epochs"]] == ratios
    assert [epoch["logs"]["lasso_penalty"] > 0 for epoch in log["epochs"]] == penalized
    assert bool(log["gating"]) == ("--method=gating" in flags)
    assert main([f"--compare={tmp_path / 'out'},{run[0]}", f"--output_dir={tmp_path}"]) == 0
    assert log["method"] in (tmp_path / "comparison.html").read_text()


def test_ssl_repeats_the_schedule():
    schedule = recipe.step_schedule(1.0, 4, repeats=2)
    np.testing.assert_allclose(
        [schedule(step) for step in range(9)], [1, 1, 0.1, 0.01] * 2 + [0.01], rtol=1e-6
    )


def test_a_model_that_does_not_fit_the_data(small_model, capsys):
    assert main([*small_model, "--image_size=12"]) == 1
    assert "Pass --image_size=8" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flag, message",
    [
        ("--epochs=0", "--epochs=0: expected a whole number, 1 or more"),
        ("--target_flops=50%", "above 0, at most 1, or none"),
        ("--learning_rate=nan", "a number above 0"),
        ("--model=resnet18", "resnet20, resnet32"),
        ("--epoch=3", "Did you mean: epochs"),
        ("epochs=3", "--name=value"),
        ("--lr_decay_epochs=a", "91,136"),
        ("--prune_epoch=2", "--method=one_shot"),
        ("--flagfile=missing.flags", "missing.flags"),
    ],
)
def test_bad_flags(flag, message, capsys):
    assert main([flag]) == 1
    assert message in capsys.readouterr().err


def test_help(capsys):
    assert main(["--help"]) == 0 and "--target_flops" in capsys.readouterr().out


def test_the_papers_recipes():
    files = sorted((ROOT / "apps" / "paper").glob("*.flags"))
    assert len(files) == 12
    for path in files:
        flags = options.parse([f"--flagfile={path}"])
        expected = (90, 256, 5, 1e-4) if "imagenet" in path.name else (182, 128, 10, 5e-4)
        assert (flags.epochs, flags.batch_size, flags.interval, flags.weight_decay) == expected
        assert (flags.target_flops, flags.round_to, flags.learning_rate) == (None, 1, 0.1)
