"""Runs arms side by side, each in a fresh process. Run it again to continue. See --help."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from absl import app, flags
from benchmarks.job import NEEDS, SUITES, Job
from benchmarks.table import tables
from benchmarks.tracks import running
from benchmarks.tracks.results import draw, track_tables
from benchmarks.tracks.trial import TRACKS, Trial
from benchmarks.workers import saved_result

MICRO = (
    *("step_overhead", "ragged_step", "paper_step", "tiny_step", "input_pipeline"),
    *("memory_estimate", "surgery_speed", "memory_after_rebuilds", "analysis_time"),
)

FLAGS = flags.FLAGS
flags.DEFINE_enum(
    "suite", "quick", [*SUITES, *TRACKS, "mobile_step", "micro", "paper_rule"], "What to measure."
)
flags.DEFINE_string("pretrained", None, "For finetune and mobile_step: a .keras classifier.")
flags.DEFINE_string("dataset", "sample", "As for apps/train.py; it must fit in memory.")
flags.DEFINE_string("output_dir", None, "For the results. Default: runs/benchmark-SUITE.")
flags.DEFINE_integer("seeds", None, "For each arm. Default: 3 in a track, else 1.", lower_bound=1)
flags.DEFINE_float("epochs", None, "Default: the suite's.", lower_bound=0.01)
flags.DEFINE_list("networks", None, "Default: the suite's.")
flags.DEFINE_list("arms", None, "Default: the suite's.")
flags.DEFINE_list("knobs", [], "In a track: RIVAL=KNOB for each rival that needs no tuning.")
flags.DEFINE_float("validation_fraction", 0.0, "To tune: score on this share of the training set.")


def main(argv: list[str]) -> None:
    if FLAGS.suite in ("finetune", "mobile_step") and not Path(FLAGS.pretrained or "").is_file():
        raise app.UsageError(f"--suite={FLAGS.suite} needs a .keras file as --pretrained.")
    knobs = _given_knobs()
    folder = Path(FLAGS.output_dir or f"runs/benchmark-{FLAGS.suite}")
    folder.mkdir(parents=True, exist_ok=True)
    arrays, source = folder / "data.npz", {"dataset": FLAGS.dataset}
    data = saved_result(
        folder / "data.json", source, "benchmarks.workers:decode", FLAGS.dataset, arrays
    )
    print(data["description"], flush=True)
    if FLAGS.suite in TRACKS:
        trials = _dense_trials(FLAGS.suite, str(arrays), data)
        seeds = FLAGS.seeds or 3
        runs = [run for trial in trials for run in running.run_track(folder, trial, seeds, knobs)]
        draw(runs, folder / "accuracy_against_time.png")
        text = track_tables(runs)
    elif FLAGS.suite == "mobile_step":
        dense = _dense_trials("finetune", str(arrays), data)[0]
        times = running.step_times(folder, dataclasses.replace(dense, precision=data["precision"]))
        text = "\n".join(f"{name}: {seconds:.3f} s" for name, seconds in times.items())
    elif FLAGS.suite in SUITES:
        text = tables(_run_arms(folder, str(arrays), data["precision"]))
    else:
        pieces: dict[str, tuple[Any, ...]] = {
            "paper_rule": ("benchmarks.paper_rule:run", str(arrays))
        }
        if FLAGS.suite == "micro":
            pieces = {
                n: ("benchmarks.micro:run", n, FLAGS.dataset, data["precision"]) for n in MICRO
            }
        results = [saved_result(folder / f"{n}.json", source, *call) for n, call in pieces.items()]
        header = ("version", "job", "machine")
        figures = [(k, v) for r in results for k, v in r.items() if k not in header]
        text = "\n".join(f"{name}: {value:.5g}" for name, value in figures)
    (folder / "results.md").write_text(text + "\n")
    print(text)


def _given_knobs() -> dict[str, str]:
    works = [w for w in TRACKS.get(FLAGS.suite, ()) if w.network in (FLAGS.networks or [w.network])]
    settings = [
        {f"{arm}={knob}" for arm in work.rivals for knob in work.knobs(arm)} for work in works
    ]
    known = set.intersection(*settings) if settings else set()
    if not known.issuperset(FLAGS.knobs):
        choices = ", ".join(sorted(known)) or "nothing"
        raise app.UsageError(f"With this --suite and --networks, --knobs takes {choices}.")
    return dict(pair.split("=") for pair in FLAGS.knobs)


def _dense_trials(track: str, arrays: str, data: dict[str, Any]) -> list[Trial]:
    trials = []
    for work in TRACKS[track]:
        if work.network in (FLAGS.networks or [work.network]):
            per_epoch = min(work.examples, data["examples"]) // work.batch_size
            steps = round((FLAGS.epochs or work.epochs) * per_epoch)
            # Depthwise networks are slower in bfloat16, PyTorch's by far.
            precision = "float32" if work.is_pretrained else data["precision"]
            shared = precision, arrays, FLAGS.pretrained
            trials.append(Trial(work, "dense", "", 0, *shared, work.target_flops, steps))
    if not trials:
        raise app.UsageError(f"--networks takes {','.join(w.network for w in TRACKS[track])}.")
    return trials


def _run_arms(folder: Path, arrays: str, fast_precision: str) -> list[dict[str, Any]]:
    suite = SUITES[FLAGS.suite]
    wanted = set(FLAGS.arms or suite.arms)
    if not wanted <= set(suite.arms):
        raise app.UsageError(f"--arms takes {','.join(suite.arms)} in this suite.")
    wanted.update(*(NEEDS.get(arm, ()) for arm in list(wanted)))
    precision = fast_precision if suite.precision == "auto" else suite.precision
    results: list[dict[str, Any]] = []
    for seed in range(FLAGS.seeds or 1):
        for network in FLAGS.networks or suite.networks:
            done: dict[str, dict[str, Any]] = {}
            for arm in (arm for arm in suite.arms if arm in wanted):
                epochs = FLAGS.epochs or suite.epochs
                if arm == "narrow_same_time":
                    epochs *= done["ours"]["seconds"] / done["narrow"]["seconds"]
                job = Job(
                    network=network,
                    arm=arm,
                    seed=seed,
                    data=arrays,
                    epochs=epochs,
                    batch_size=suite.batch_size,
                    target_flops=done["ours"]["flops_ratio"]
                    if arm in NEEDS
                    else suite.target_flops,
                    precision=precision,
                    augment=suite.augment,
                    validation_fraction=FLAGS.validation_fraction,
                )
                module = "torch_arms" if arm.startswith("torch") else "keras_arms"
                path = folder / f"{network}-{arm}-{seed}.json"
                identity = {**dataclasses.asdict(job), "data": FLAGS.dataset}
                done[arm] = saved_result(path, identity, f"benchmarks.{module}:run", job)
            results += done.values()
    return results


if __name__ == "__main__":
    app.run(main)
