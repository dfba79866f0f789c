import json
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from PIL import Image

from keras_prunetrain.cli import options
from tests.helpers import ROOT, answer, finish, start

pytestmark = pytest.mark.slow
TINY = ["--image_size=8", "--max_examples=32", "--epochs=2", "--batch_size=16"]


def run_log(folder):
    return json.loads((folder / "run.json").read_text())


def distinct_flag_files():
    """All are parsed. Of those that differ only in data, depth or penalty, the first is trained."""
    replaced, files = ("dataset", "output_dir", "penalty_ratio"), {}
    for path in [ROOT / "apps" / "resnet50.flags", *sorted(ROOT.glob("apps/paper/*.flags"))]:
        values = options.parse([f"--flagfile={path}"]).flag_values_dict()
        values["model"] = re.sub(r"\d+$", "", values["model"])
        files.setdefault(repr(sorted(x for x in values.items() if x[0] not in replaced)), path)
    return list(files.values())


@pytest.mark.parametrize("path", distinct_flag_files(), ids=lambda p: p.stem)
def test_each_flag_file_trains_through_a_rebuild(path, tmp_path):
    size = 64 if "imagenet" in path.name else 32
    x, y = np.random.default_rng(0).integers(0, 256, (4, size, size, 3), "uint8"), np.arange(4) % 2
    np.savez(tmp_path / "data.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    # In four steps only a budget can bring on a rebuild.
    short = [
        "--epochs=2",
        "--batch_size=2",
        "--target_flops=0.6",
        "--interval=1",
        "--learning_rate=1e-3",
    ]
    where = [f"--dataset={tmp_path / 'data.npz'}", f"--output_dir={tmp_path / 'run'}"]
    finish(start("apps/train.py", f"--flagfile={path}", *short, *where))
    log = run_log(tmp_path / "run")
    assert [rebuild["epoch"] for rebuild in log["rebuilds"]][0] == 1
    assert log["epochs"][1]["logs"]["flops_ratio"] <= 0.6 and np.isfinite(
        log["epochs"][1]["logs"]["loss"]
    )


def test_logical_cpus(tmp_path):
    output = finish(start("apps/train.py", *TINY, "--cpu_devices=2", f"--output_dir={tmp_path}"))
    assert run_log(tmp_path)["replicas"] == 2 and "WARNING" not in output


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command(source, tmp_path):
    copy = tmp_path / "source"
    shutil.copytree(
        ROOT / "keras_prunetrain",
        copy / "keras_prunetrain",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    shutil.copytree(ROOT / "prunetrain_command", copy / "prunetrain_command")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        finish(start("-m", "pip", "wheel", "--no-deps", "-w", tmp_path, copy))
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test"]):
            subprocess.run([*git, *command], check=True)
        requirement = f"git+{copy.as_uri()}"
    target = tmp_path / "installed"
    finish(start("-m", "pip", "install", "--no-deps", "--target", target, requirement))
    shutil.rmtree(copy)

    env = {"PYTHONPATH": str(target)}
    where = "import keras_prunetrain; print('answer:', keras_prunetrain.__file__)"
    assert answer(finish(start("-c", where, env=env, cwd=tmp_path))).startswith(str(target))
    finish(
        start(target / "bin" / "prunetrain", *TINY, env=env, cwd=tmp_path, python=sys.executable)
    )
    assert (
        run_log(tmp_path / "runs" / "resnet20-prunetrain")["epochs"][-1]["logs"]["flops_ratio"]
        <= 0.5
    )
    Image.new("RGB", (30, 20)).save(tmp_path / "photo.jpg")
    uses = ["--predict=photo.jpg", "--export=litert,onnx"]
    output = finish(start(target / "bin" / "prunetrain", *uses, env=env, cwd=tmp_path))
    assert all(name in output for name in ("photo.jpg", "model.tflite", "model.onnx"))


def test_the_benchmark_runs_and_resumes(tmp_path):
    x, y = np.random.default_rng(0).integers(0, 256, (256, 16, 16, 3), "uint8"), np.arange(256) % 2
    np.savez(tmp_path / "data.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    command = [
        "apps/benchmark.py",
        f"--dataset={tmp_path / 'data.npz'}",
        f"--output_dir={tmp_path / 'out'}",
    ]
    first = finish(start(*command, "--arms=ours"))
    second = finish(start(*command, "--arms=stock,narrow"))
    assert "Running small_vgg-ours-0" in first and "Running small_vgg-ours-0" not in second
    assert "the best rival's (Uniformly narrow)" in second and "Dense, stock Keras" in second
    assert "another steps" in finish(start(*command, "--arms=ours", "--epochs=9"), code=1)


@pytest.mark.skipif(not find_spec("torch_pruning"), reason="needs the benchmark extra")
def test_torch_pruning_thins_narrow_layers_or_gives_no_result(tmp_path):
    x, y = np.random.default_rng(0).integers(0, 256, (16, 8, 8, 3), "uint8"), np.arange(16) % 2
    np.savez(tmp_path / "data.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    code = """
import pathlib, sys
sys.path.insert(0, "apps")
from benchmarks import running, trial
work = trial.Work("resnet20", (), batch_size=8, image_size=8)
folder, knob = pathlib.Path(sys.argv[1]), "magnitude uniform inner 0.05"
for seed, flops in enumerate((0.35, 0.001)):
    arm = trial.Trial(work, "torch_pruning", knob, seed, "float32", sys.argv[2], None, flops, 3)
    print("share", running._result(folder, arm).get("flops_ratio"))
"""
    output = finish(start("-c", code, tmp_path, tmp_path / "data.npz"))
    reached, out_of_reach = re.findall(r"share (\S+)", output)
    assert 0.3 < float(reached) <= 0.36 and out_of_reach == "None"
