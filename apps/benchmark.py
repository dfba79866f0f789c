"""Runs arms side by side, each in a fresh process. Run it again to continue. See --help."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from absl import app, flags
from benchmarks import pairs, running, sentences
from benchmarks.results import draw, track_tables
from benchmarks.trial import TRACKS, Trial, Work
from benchmarks.workers import saved_result

MICRO = ("step_overhead", "tiny_step", "fixed_costs", "memory_after_rebuilds")

FLAGS = flags.FLAGS
flags.DEFINE_enum("suite", "quick", [*TRACKS, "micro"], "What to measure.")
flags.DEFINE_string("pretrained", None, "To fine-tune: a .keras classifier, or a keras-hub preset.")
flags.DEFINE_integer("image_size", None, "Default: the suite's.", lower_bound=1)
flags.DEFINE_integer("batch_size", None, "Default: the suite's.", lower_bound=1)
flags.DEFINE_float("target_flops", None, "Default: the suite's.", lower_bound=0.01, upper_bound=1)
flags.DEFINE_string(
    "dataset", "sample", "As for apps/train.py, if it fits in memory; or train.tsv and test.tsv."
)
flags.DEFINE_string("output_dir", None, "For the results. Default: runs/benchmark-SUITE.")
flags.DEFINE_integer(
    "seeds", None, "For each arm. Default: 3 at equal time, else 1.", lower_bound=1
)
flags.DEFINE_float("epochs", None, "Default: the suite's.", lower_bound=0.01)
flags.DEFINE_list("networks", None, "Default: the suite's.")
flags.DEFINE_list("arms", None, "Those to run beside ours, such as dense. Default: the suite's.")
flags.DEFINE_list("knobs", [], "RIVAL=KNOB for each rival that needs no tuning.")


def main(argv: list[str]) -> None:
    is_text = sentences.is_text(FLAGS.dataset)
    suited = [work for work in TRACKS.get(FLAGS.suite, ()) if work.is_text == is_text]
    if is_text and not suited:
        raise app.UsageError("Only --suite=finetune takes text.")
    works = [work for work in suited if work.network in (FLAGS.networks or [work.network])]
    if suited and not works:
        raise app.UsageError(f"--networks takes {','.join(work.network for work in suited)}.")
    if any(work.is_pretrained for work in works) and not FLAGS.pretrained:
        raise app.UsageError(f"--suite={FLAGS.suite} needs --pretrained.")
    knobs = _given_knobs(works)
    folder = Path(FLAGS.output_dir or f"runs/benchmark-{FLAGS.suite}")
    folder.mkdir(parents=True, exist_ok=True)
    size = FLAGS.image_size or (works or TRACKS["quick"])[0].image_size
    arrays, source = folder / "data.npz", {"dataset": FLAGS.dataset, "image_size": size}
    call = ("sentences:tokenize", FLAGS.pretrained) if is_text else ("workers:decode", size)
    data = saved_result(
        folder / "data.json", source, f"benchmarks.{call[0]}", FLAGS.dataset, arrays, call[1]
    )
    print(data["description"], flush=True)
    if FLAGS.suite == "pytorch":
        text = pairs.table(folder, _dense_trials(works, str(arrays), data), FLAGS.seeds or 1)
    elif FLAGS.suite in TRACKS:
        trials = _dense_trials(works, str(arrays), data)
        seeds = FLAGS.seeds or (3 if trials[0].work.equal_time else 1)
        runs = [x for t in trials for x in running.run_track(folder, t, seeds, knobs, FLAGS.arms)]
        draw(runs, folder / "accuracy_against_time.png")
        text = track_tables(runs)
        if FLAGS.suite == "jax":
            step = saved_result(folder / "step.json", {}, "benchmarks.jax_trial:step_overhead")
            text += f"\n\nOn JAX, a step after the cut ÷ a stock one there: {step['ratio']:.2f}"
    else:
        micro = "benchmarks.micro:run"
        results = [
            saved_result(folder / f"{n}.json", {}, micro, n, data["precision"]) for n in MICRO
        ]
        header = ("version", "job", "machine")
        figures = [(k, v) for r in results for k, v in r.items() if k not in header]
        text = "\n".join(f"{name}: {value:.5g}" for name, value in figures)
    (folder / "results.md").write_text(text + "\n")
    print(text)


def _given_knobs(works: list[Work]) -> dict[str, str]:
    settings = [
        {f"{arm}={knob}" for arm in work.rivals for knob in work.knobs(arm)} for work in works
    ]
    known = set.intersection(*settings) if settings else set()
    if not known.issuperset(FLAGS.knobs):
        choices = ", ".join(sorted(known)) or "nothing"
        raise app.UsageError(f"With this --suite and --networks, --knobs takes {choices}.")
    return dict(pair.split("=") for pair in FLAGS.knobs)


def _dense_trials(works: list[Work], arrays: str, data: dict[str, Any]) -> list[Trial]:
    trials = []
    for work in works:
        if unknown := set(FLAGS.arms or ()) - {"dense", "ours", *work.rivals}:
            raise app.UsageError(f"--arms takes {','.join(work.rivals)}. Received: {unknown}")
        given = {name: FLAGS[name].value for name in ("image_size", "batch_size", "target_flops")}
        work = replace(work, **{name: value for name, value in given.items() if value})
        per_epoch = min(work.examples, data["examples"]) // work.batch_size
        steps = round((FLAGS.epochs or work.epochs) * per_epoch)
        # Depthwise networks are slower in bfloat16, PyTorch's by far.
        precision = "float32" if work.is_pretrained or FLAGS.suite == "jax" else data["precision"]
        shared = precision, arrays, FLAGS.pretrained
        trials.append(Trial(work, "dense", "", 0, *shared, work.target_flops, steps))
    return trials


if __name__ == "__main__":
    app.run(main)
