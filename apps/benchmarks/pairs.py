"""Us against PyTorch. The two processes take turns, so that a busy host slows both alike."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from benchmarks.results import row
from benchmarks.trial import Trial
from benchmarks.workers import in_new_process, kept_result

# The dense arms take no more steps than this, as only their median step and their memory count.
DENSE_STEPS = 52
_HEADS = (
    *("Network", "Seed", "Pruned: accuracy, %", "FLOPs left", "Wall time, s", "Memory, MB"),
    *("Dense: step, ms", "Memory, MB"),
)


def in_turns(*calls: tuple[Any, ...]) -> list[Any]:
    """Runs each `(module:function, *arguments)` in a new process, and only one at any time.

    Each gets one more argument, the connection with which a `Clock` hands the turn on.
    """
    futures, waiting = [], []
    with ThreadPoolExecutor(len(calls)) as pool:
        for call in calls:
            ours, theirs = Pipe()
            futures.append(pool.submit(in_new_process, *call, theirs))
            futures[-1].add_done_callback(lambda _, theirs=theirs: theirs.send(False))  # type: ignore[misc]
            waiting += [ours] * ours.recv()
        while waiting:
            (ours := waiting.pop(0)).send(None)
            waiting += [ours] * ours.recv()
    return [future.result() for future in futures]


def _pair(folder: Path, ours: Trial, theirs: Trial) -> list[Any]:
    def run() -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as scratch:
            outline = Path(scratch) / "outline"
            in_new_process("benchmarks.keras_trial:write_outline", ours, outline)
            keras = "benchmarks.keras_trial:run", ours, None
            return {"pair": in_turns(keras, ("benchmarks.torch_trial:run", theirs, outline))}

    job = {name: value for name, value in asdict(ours).items() if name != "data"}
    path = folder / f"{ours.work.network}-{ours.arm}-pair-{ours.seed}.json"
    return list(kept_result(path, job, run)["pair"])


def table(folder: Path, trials: list[Trial], seeds: int) -> str:
    """Each cell has our figure, PyTorch's, and for costs their ratio."""
    lines = [row(list(_HEADS)), row(["---"] * len(_HEADS))]
    for trial in (replace(trial, seed=seed) for trial in trials for seed in range(seeds)):
        rival = replace(trial, arm="torch_pruning", knob=trial.work.knobs("torch_pruning")[0])
        pruned = _pair(folder, replace(trial, arm="ours"), rival)
        short = replace(trial, steps=min(trial.steps, DENSE_STEPS))
        dense = _pair(folder, short, replace(short, arm="torch"))
        cells = [
            trial.work.network,
            str(trial.seed),
            "; ".join(f"{100 * result['accuracy']:.1f}" for result in pruned),
            "; ".join(f"{result['flops_ratio']:.3f}" for result in pruned),
            _costs(pruned, "seconds", 1),
            _costs(pruned, "own_memory", 1e-6),
            _costs(dense, "step_seconds", 1e3),
            _costs(dense, "own_memory", 1e-6),
        ]
        lines.append(row(cells))
    return "\n".join(lines)


def _costs(pair: list[Any], name: str, unit: float) -> str:
    ours, theirs = (unit * result[name] for result in pair)
    return f"{ours:,.0f}; {theirs:,.0f} ({ours / theirs:.2f})"
