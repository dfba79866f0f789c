"""Trains dense and pruned networks in turns on Keras's JAX backend, without TensorFlow."""

import sys
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from absl import app, flags
from benchmarks.class_folders import store_arrays
from benchmarks.workers import saved_result

FLAGS = flags.FLAGS
flags.DEFINE_string("dataset", None, "A folder with train/CLASS/ and test/CLASS/.", required=True)
flags.DEFINE_string("output_dir", "runs/benchmark-gpu", "For the results.")
flags.DEFINE_list("networks", ["vgg11", "resnet32"], "Those to train; names of `build_model`.")
flags.DEFINE_string("step_network", "resnet50_imagenet", "The one whose step is timed, or ''.")
flags.DEFINE_integer("epochs", 60, "For each arm.", lower_bound=1)
flags.DEFINE_integer("seed", 0, "For the weights and the batches.", lower_bound=0)
flags.DEFINE_enum("precision", "float32", ["float32", "mixed_bfloat16"], "Keras's dtype policy.")
flags.DEFINE_bool("short", False, "Takes a few small steps, to try the benchmark on a CPU.")

TARGET_FLOPS = 0.35


def main(argv: list[str]) -> None:
    started, folder = time.perf_counter(), Path(FLAGS.output_dir)
    folder.mkdir(parents=True, exist_ok=True)
    arrays, lines = folder / "data.npz", []
    if FLAGS.networks and not arrays.exists():
        store_arrays(Path(FLAGS.dataset), arrays)
    shared = {"precision": FLAGS.precision, "seed": FLAGS.seed, "short": FLAGS.short}
    for network in FLAGS.networks:
        pair = []
        for arm, target in (("dense", None), ("ours", TARGET_FLOPS)):
            job = {"network": network, "target": target, "epochs": FLAGS.epochs, **shared}
            path = folder / f"{network}-{arm}-{FLAGS.seed}.json"
            pair.append(saved_result(path, job, "benchmarks.jax_trial:train", arrays, job))
        lines += [_row(result, pair[0]) for result in pair]
    if lines:
        header = "Network, Arm, Accuracy %, FLOPs left, Wall time s, ÷ dense, Compiling s"
        cells = [*header.split(", "), "Last epoch s", "Last batch size", "Rebuilds s"]
        lines = [f"| {' | '.join(cells)} |", "| --- " * len(cells) + "|", *lines, ""]
    if FLAGS.step_network:
        job = {"network": FLAGS.step_network, **shared}
        step = saved_result(folder / "step.json", job, "benchmarks.jax_trial:step_times", job)
        lines.append(
            f"{FLAGS.step_network} on {step['device']}: a step takes {step['dense'] * 1e3:.1f} ms "
            f"dense, and {step['ours'] * 1e3:.1f} ms at {step['flops_ratio']:.3f} of the FLOPs: "
            f"{step['ours'] / step['dense']:.2f}. The rebuild takes {step['rebuilds'][0]:.1f} s."
        )
    (folder / "results.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(*lines, f"This call took {time.perf_counter() - started:.0f} s.", sep="\n")


def _row(result: dict[str, Any], dense: dict[str, Any]) -> str:
    cells = [
        result["job"]["network"],
        "Stock Keras" if result is dense else "PruneTrain",
        f"{100 * result['accuracy']:.1f}",
        f"{result['flops_ratio']:.3f}",
        f"{result['seconds']:.1f}",
        f"{result['seconds'] / dense['seconds']:.2f}",
        f"{result['compiling']:.1f}",
        f"{result['epoch_seconds'][-1]:.2f}",
        f"{result['batch_size']:.0f}",
        ", ".join(f"{seconds:.1f}" for seconds in result["rebuilds"]),
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    app.run(main)
