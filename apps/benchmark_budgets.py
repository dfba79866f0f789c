"""Measures how well the budgets hold. Run it again to continue. See --help."""

import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from absl import app, flags
from benchmarks.trial import Trial, Work
from benchmarks.workers import saved_result

FLAGS = flags.FLAGS
flags.DEFINE_enum("part", "fit", ["fit", "versus", "max_drop", "time"], "What to measure.")
flags.DEFINE_string("network", "resnet20", "Ours, small_vgg, vit, a .keras file or a hub preset.")
flags.DEFINE_string("dataset", "sample", "As for apps/train.py; it must fit in memory.")
flags.DEFINE_integer("image_size", 32, "Images are resized to this.", lower_bound=1)
flags.DEFINE_integer("batch_size", 32, "For training.", lower_bound=1)
flags.DEFINE_integer("steps", 25, "For each run. Only `fit` can do with few.", lower_bound=2)
flags.DEFINE_float("learning_rate", 1e-3, "Adam's peak rate.")
flags.DEFINE_string("output_dir", "runs/benchmark-budgets", "For the results.")

# The budgets of `fit`, with the format that each applies to.
SHARES = (
    ("target_size", 0.25, None),
    ("target_size", 0.25, "litert_int8"),
    ("target_latency", 0.6, None),
    ("target_latency", 0.6, "litert"),
)
# A latency budget aims at this share of what it is given.
AIM = 0.93


def main(argv: list[str]) -> None:
    parts = {"fit": _fit, "versus": _versus, "max_drop": _max_drop, "time": _time}
    for line in parts[FLAGS.part]():
        print(f"{FLAGS.part}, {line}", flush=True)


def _trial() -> Trial:
    folder, size = Path(FLAGS.output_dir), FLAGS.image_size
    folder.mkdir(parents=True, exist_ok=True)
    source, arrays = {"dataset": FLAGS.dataset, "image_size": size}, folder / "data.npz"
    saved_result(
        folder / "data.json", source, "benchmarks.workers:decode", FLAGS.dataset, arrays, size
    )
    pretrained = FLAGS.network if "." in FLAGS.network or "/" in FLAGS.network else None
    name, scores = "pretrained" if pretrained else FLAGS.network, FLAGS.part != "fit"
    work = Work(name, (), int(scores), 50_000, FLAGS.batch_size, size, FLAGS.learning_rate)
    return Trial(work, "ours", "", 0, "float32", str(arrays), pretrained, 0.5, FLAGS.steps)


def _result(label: str, function: str, *arguments: Any) -> dict[str, Any]:
    path = Path(FLAGS.output_dir, f"{Path(FLAGS.network).stem}-{FLAGS.part}-{label}.json")
    job: dict[str, Any] = {
        "arguments": [asdict(x) if isinstance(x, Trial) else x for x in arguments]
    }
    # Without a format, TensorFlow is as a user's program has it, and not as the command does.
    job["arm"] = "stock" if arguments[-1] is None else "ours"
    return saved_result(path, job, f"benchmarks.budget_trial:{function}", *arguments)


def _fit() -> Iterator[str]:
    for name, share, kind in SHARES:
        result = _result(f"{name}-{kind}", "run", _trial(), {name: share}, kind)
        dense, own = result["bytes" if name == "target_size" else "milliseconds"]
        yield f"{name}={share} in {kind or 'Keras'}: {own / dense / share:.2f} of the budget"


def _versus() -> Iterator[str]:
    """Half the FLOPs, and then a latency budget that aims at that network's latency in LiteRT."""
    options = {"target_flops": 0.5}
    for label in ("flops", "latency"):
        result = _result(label, "run", _trial(), options, "litert")
        dense, own = result["milliseconds"]
        yield (
            f"{options}: {own / dense:.2f} of the latency, {result['flops_ratio']:.2f} of the "
            f"FLOPs, accuracy {result['accuracy']:.1%}"
        )
        options = {"target_latency": min(1.0, round(own / dense / AIM, 2))}


def _max_drop() -> Iterator[str]:
    result = _result("0.01", "shrink", _trial(), 0.01)
    for name, before in result["before"].items():
        yield f"{name}: {before:.4g} -> {result['after'][name]:.4g}"
    yield f"{result['seconds']:.0f} s"


def _time() -> Iterator[str]:
    for kind in (None, "litert"):
        result = _result(str(kind), "measuring_time", kind)
        yield ", ".join(
            f"{x} in {kind or 'Keras'}: {result[x]:.0f} s" for x in ("preview", "budget")
        )


if __name__ == "__main__":
    app.run(main)
