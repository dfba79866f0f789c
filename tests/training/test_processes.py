"""Real processes: kills, and two workers on loopback."""

import json
import random
import re
import signal
import socket

import numpy as np
import pytest

from keras_prunetrain.saving.checkpoint import load_checkpoint
from tests.helpers import assert_same_weights, finish, start

pytestmark = pytest.mark.slow
JOB = ("-m", "tests.training.job")


def outcome(folder, worker=0):
    with np.load(folder / f"weights{worker}.npz") as file:
        return json.loads((folder / f"result{worker}.json").read_text()), list(file.values())


def cluster():
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        workers = [f"127.0.0.1:{s.getsockname()[1]}" for s in (first, second)]
    configs = [
        {"cluster": {"worker": workers}, "task": {"type": "worker", "index": i}} for i in (0, 1)
    ]
    return [{"TF_CONFIG": json.dumps(config), "no_proxy": "127.0.0.1"} for config in configs]


def test_ten_kills(tmp_path):
    finish(start(*JOB, tmp_path / "whole"))
    rng = random.Random(0)
    kills = ["rebuild:1", "write:2", "rebuild:1", "write:1"] + [
        f"step:{rng.randint(1, 8)}" for _ in range(6)
    ]
    reached = 0
    for kill in [*kills, None]:
        process = start(*JOB, tmp_path / "killed", *filter(None, [kill]))
        began = re.findall(r"began (\d+)", finish(process, -signal.SIGKILL if kill else 0))
        assert int(began[0]) == reached
        reached = int(began[-1])
    (whole, weights), (killed, same_weights) = (
        outcome(tmp_path / "whole"),
        outcome(tmp_path / "killed"),
    )
    assert killed["widths"] == whole["widths"] and killed["flops_ratio"] == whole["flops_ratio"]
    assert_same_weights(weights, same_weights, atol=1e-6)


def test_two_workers_make_the_same_moves(tmp_path):
    processes = [start("-m", "tests.moves.job", tmp_path, env=env) for env in cluster()]
    output, _ = map(finish, processes)
    assert "to the features of 96 examples" in output and "left for chance" in output
    assert "chose the channels that others can stand in for" in output
    with np.load(tmp_path / "weights0.npz") as first, np.load(tmp_path / "weights1.npz") as second:
        assert_same_weights(first.values(), second.values())


def test_two_workers_fail_together_and_resume_to_identical_weights(tmp_path):
    first, second = cluster()
    survivor, victim = (
        start(*JOB, tmp_path, env=first),
        start(*JOB, tmp_path, "step:20", env=second),
    )
    try:
        finish(victim, -signal.SIGKILL)
        survivor.communicate(timeout=240)
    finally:
        survivor.kill()
    assert survivor.returncode not in (0, -signal.SIGKILL)

    processes = [start(*JOB, tmp_path, env=env) for env in cluster()]
    for output in map(finish, processes):
        assert "began 0" not in output and "began 11" in output
    (logs, weights), (same_logs, same_weights) = outcome(tmp_path, 0), outcome(tmp_path, 1)
    assert logs == same_logs and len(logs["loss"]) == 12 and logs["accuracy"][-1] > 0.8
    assert len(set(logs["flops_ratio"])) > 2 and logs["batch_size"][-1] == 32
    assert_same_weights(weights, same_weights)


def test_two_workers_stop_within_an_epoch_and_keep_its_metrics(tmp_path):
    first, second = cluster()
    processes = (
        start(*JOB, tmp_path, env=first),
        start(*JOB, tmp_path, "step:8:SIGTERM", env=second),
    )
    for process in processes:
        finish(process, 128 + signal.SIGTERM)
    state = load_checkpoint(tmp_path / "checkpoints").state
    examples = state["engine"]["progress"]["examples"]
    # The last total is the count of examples behind the accuracy.
    assert 0 < examples < 100 and state["metrics"][-1] == examples

    for process in [start(*JOB, tmp_path, env=env) for env in cluster()]:
        finish(process)
    (logs, _), (same_logs, _) = outcome(tmp_path, 0), outcome(tmp_path, 1)
    right = logs["accuracy"][1] * 100
    assert logs == same_logs and right == pytest.approx(round(right)) and len(logs["loss"]) == 12


SHUFFLES = """
import numpy as np, pytest, tensorflow as tf
from keras_prunetrain import fit
from keras_prunetrain.backends.tensorflow.distribution import worker_index
from tests.helpers import chain, images
strategy = tf.distribute.MultiWorkerMirroredStrategy()
x, y = images(64)
examples = tf.data.Dataset.from_tensor_slices((x, y))
noisy = examples.map(lambda x, y: (x + tf.random.normal([]), y))
order = np.random.default_rng(worker_index(strategy)).permutation(64)
with strategy.scope():
    model = chain()
for data in (
    lambda size: examples.shuffle(64).batch(size),
    lambda size: tf.data.Dataset.from_tensor_slices((x[order], y[order])).batch(size),
    lambda size, shard: examples.shuffle(64).shard(shard[1], shard[0]).batch(size),
):
    with pytest.raises(ValueError, match="same `seed` on all workers"):
        fit(model, data, batch_size=16, verbose=0)
assert model.optimizer.iterations.numpy() == 0
for data in (
    lambda size: noisy.shuffle(64, seed=1).batch(size),
    lambda size, shard: examples.shard(shard[1], shard[0]).shuffle(32).batch(size),
):
    fit(model, data, batch_size=16, verbose=0, target_flops=1)
assert model.optimizer.iterations.numpy() == 8
"""


def test_workers_that_would_repeat_and_miss_examples_are_refused():
    for process in [start("-c", SHUFFLES, env=env) for env in cluster()]:
        finish(process, timeout=300)


def test_the_command_on_two_workers_writes_once(tmp_path):
    flags = [
        "--image_size=8",
        "--max_examples=101",
        "--epochs=3",
        "--batch_size=16",
        "--max_batch_size=32",
    ]
    processes = [
        start(
            "apps/train.py",
            *flags,
            "--precision=float32",
            f"--output_dir={tmp_path / str(i)}",
            env=env,
        )
        for i, env in enumerate(cluster())
    ]
    chief, other = map(finish, processes)
    assert "replicas: 2" in chief and "Accuracy" in chief and "Accuracy" not in other
    assert (tmp_path / "0" / "saved_model").is_dir() and not (tmp_path / "1").exists()
    log = json.loads((tmp_path / "0" / "run.json").read_text())
    assert [epoch["examples"] for epoch in log["epochs"]] == [102] * 3
    assert log["epochs"][-1]["batch_size"] > 16


WARM_START = """
import keras, numpy as np, tensorflow as tf
from keras_prunetrain import fit, width_spec
from tests.pretrained import classifier, smooth_images
strategy = tf.distribute.MultiWorkerMirroredStrategy()
x, y = smooth_images()
with strategy.scope():
    model = classifier(optimizer=keras.optimizers.SGD(0.0))
examples = tf.data.Dataset.from_tensor_slices((x, y))
fit(model, examples.batch, batch_size=8, verbose=0, target_flops=0.26)
assert width_spec(model)["resolution"] == [32, 32] and (np.argmax(model(x), 1) == y).all()
print("head", model.get_layer("logits").kernel.numpy().tobytes().hex())
"""


def test_two_workers_agree_on_the_resolution_and_the_head():
    outputs = [finish(p, timeout=300) for p in [start("-c", WARM_START, env=e) for e in cluster()]]
    first, second = (output.rpartition("head ")[2].split()[0] for output in outputs)
    assert first == second


BUDGETS = """
import pytest, tensorflow as tf
from keras_prunetrain import fit
from keras_prunetrain.backends.tensorflow.distribution import worker_index
strategy = tf.distribute.MultiWorkerMirroredStrategy()
from tests import budgets
from tests.helpers import batches
timed = budgets.use_made_up_clock(pytest.MonkeyPatch())
with strategy.scope():
    model = budgets.network()
data = {"data": batches(budgets.X, budgets.Y), "validation_data": batches(*budgets.HELD_OUT)}
for options in ({"target_latency": 0.7}, {"max_drop": 0.05, "interval": 1}):
    before = model.count_params()
    fit(model, **data, epochs=2, batch_size=16, verbose=0, **options)
    assert model.count_params() < 0.9 * before
assert bool(timed) == (worker_index(strategy) == 0)
print("weights", [float(weight.sum()) for weight in model.get_weights()])
"""


def test_one_worker_measures_and_both_keep_to_the_budgets():
    outputs = [finish(x, timeout=400) for x in [start("-c", BUDGETS, env=env) for env in cluster()]]
    first, second = (re.search(r"^weights .*", output, re.MULTILINE)[0] for output in outputs)
    assert first == second
