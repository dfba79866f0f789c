"""Running a track: the rivals' tuning, then each seed's arms in turn."""

import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from benchmarks.trial import SOLVED, TUNING_SEED, TUNING_SHARE, UNTRAINED, Trial
from benchmarks.workers import in_new_process, restart_if_moved, saved_result

Result = dict[str, Any]


def run_track(
    folder: Path,
    dense: Trial,
    seeds: int,
    given: dict[str, str] | None = None,
    arms: list[str] | None = None,
) -> list[Result]:
    """The other arms follow from `dense`. A rival whose knob is `given` isn't tuned."""
    knobs = _tune(folder, dense, given or {}, arms)
    results, has_dense = [], "dense" in (arms or ["dense"])
    for seed in range(seeds):
        trial = replace(dense, seed=seed)
        _restart_if_moved(
            folder, trial, [*[("dense", "")] * has_dense, ("ours", ""), *knobs.items()]
        )
        results += [_result(folder, trial)] if has_dense else []
        results += [ours := _result(folder, replace(trial, arm="ours"))]
        results += [_result(folder, _against(ours, trial, *pair)) for pair in knobs.items()]
    return [result for result in results if "accuracy" in result]


def _tune(
    folder: Path, dense: Trial, given: dict[str, str], arms: list[str] | None
) -> dict[str, str]:
    """Each rival's best knob on held-out training images."""
    steps = max(2, round(TUNING_SHARE * dense.steps))
    trial = replace(dense, seed=TUNING_SEED, steps=steps, validate=True)
    work = dense.work
    rivals = [arm for arm in work.rivals if arm in (arms or work.rivals)]
    options = {arm: [given[arm]] if arm in given else work.knobs(arm) for arm in rivals}
    pairs = [(arm, knob) for arm, knobs in options.items() if len(knobs) > 1 for knob in knobs]
    if not pairs:
        return {arm: knob for arm, (knob,) in options.items()}
    _restart_if_moved(folder / "tuning", trial, [("ours", ""), *pairs])
    ours = _result(folder / "tuning", replace(trial, arm="ours"))
    tried = {
        pair: _result(folder / "tuning", _against(ours, trial, *pair)).get("accuracy", -1)
        for pair in pairs
    }
    return {
        arm: max(knobs, key=lambda knob: tried.get((arm, knob), 0))
        for arm, knobs in options.items()
    }


def _against(ours: Result, trial: Trial, arm: str, knob: str) -> Trial:
    seconds = (
        ours["seconds"] if trial.work.equal_time and arm not in (*SOLVED, *UNTRAINED) else None
    )
    return replace(trial, arm=arm, knob=knob, flops=ours["flops_ratio"], seconds=seconds)


def _restart_if_moved(folder: Path, trial: Trial, arms: list[tuple[str, str]]) -> None:
    restart_if_moved([_path(folder, replace(trial, arm=arm, knob=knob)) for arm, knob in arms])


def _path(folder: Path, trial: Trial) -> Path:
    name = " ".join([trial.work.network, trial.arm, trial.knob, str(trial.seed)])
    return folder / f"{'-'.join(name.split())}.json"


def _result(folder: Path, trial: Trial) -> Result:
    path = _path(folder, trial)
    identity = {k: v for k, v in asdict(trial).items() if k not in ("data", "pretrained")}
    if not trial.arm.startswith(("torch", "jax")):
        return saved_result(path, identity, "benchmarks.keras_trial:run", trial)
    with tempfile.TemporaryDirectory() as scratch:
        outline = Path(scratch) / "outline"
        if not path.exists():
            in_new_process("benchmarks.keras_trial:write_outline", trial, outline)
        module = "torch_trial" if trial.arm.startswith("torch") else "keras_trial"
        return saved_result(path, identity, f"benchmarks.{module}:run", trial, outline)
