"""Saving, loading and checking the run log: the JSON record that a report is drawn from."""

import json
import math
import numbers
import os
from pathlib import Path
from typing import Any

from keras_prunetrain.checks import local_path
from keras_prunetrain.saving.files import write_text
from keras_prunetrain.saving.formats import RUN_LOG
from keras_prunetrain.saving.run_log_migration import from_version_1

FILE_NAME = "run.json"


def _numeric(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, (numbers.Real, type(None)))


_COST = _numeric(
    "flops", "params", "gradient_bytes", "batch_norm_bytes", "memory_bytes", "batch_size"
)
# A dict lists required fields, a list gives its items' shape, and anything else is a type.
_SHAPE = {
    "name": str,
    "method": str,
    "dataset": (str, type(None)),
    "settings": dict,
    "replicas": numbers.Integral,
    "threshold": numbers.Real,
    **_numeric("coefficient", "wall_seconds"),
    "dense": _COST,
    "epochs": [
        {
            "epoch": numbers.Integral,
            "logs": dict,
            "cost": _COST,
            **_numeric("seconds", "steps", "examples", "step_seconds", "batch_size"),
            **_numeric("learning_rate_scale", "training_flops", "dense_training_flops"),
        }
    ],
    "rebuilds": [
        {
            "epoch": numbers.Real,
            "removed_layers": [str],
            **_numeric("seconds", "flops_ratio", "params"),
        }
    ],
    "layers": [
        {
            "name": str,
            "before": numbers.Integral,
            "after": numbers.Integral,
            "peaks": [list],
            **_numeric("channel_density", "weight_density"),
        }
    ],
}
_EVALUATION = {"data": str, "classes": [str], "confusion": [[numbers.Integral]]}


def save_run_log(log: dict, path: str | os.PathLike) -> None:
    """Writes a run log as strict JSON, in which NaN and infinities become null.

    Args:
        log: The run log.
        path: The file to write, or an existing folder to write `run.json` in. An interrupted
            save leaves the previous file intact.
    """
    text = json.dumps(_plain(log), allow_nan=False, separators=(",", ":"))
    write_text(_file(path), text)


def load_run_log(path: str | os.PathLike) -> dict:
    """Reads a run log, and brings it up to the present version.

    Args:
        path: A `run.json` file, or a run's output folder.

    Raises:
        ValueError: If the file is missing, damaged, not a run log or of a newer version.
    """
    file = _file(path)
    try:
        log = json.loads(file.read_bytes())
    except OSError as error:
        raise ValueError(
            f"Cannot read a run log ({error.strerror}). Pass a run's output folder or the "
            f"{FILE_NAME} in it. Received: {file}"
        ) from None
    except ValueError as error:
        raise ValueError(
            f"The run log is damaged: it is not valid JSON ({error}). Pass the {FILE_NAME} that "
            f"the run wrote, or repeat the run. Received: {file}"
        ) from None
    return as_run_log(log, str(file))


def as_run_log(log: Any, source: str) -> dict:
    """`log` at the present version. Raises a `ValueError` that names `source` if it is none."""
    if not isinstance(log, dict) or log.get("format") != RUN_LOG.name:
        raise ValueError(
            f'This is not a run log: its "format" is not "{RUN_LOG.name}". Pass the {FILE_NAME} '
            f"from a run's output folder. Received: {source}"
        )
    version = RUN_LOG.check(log, f"The run log in {source}")
    problem = _mismatch(log, _SHAPE, "log")
    if log.get("evaluation"):
        problem = problem or _mismatch(log["evaluation"], _EVALUATION, "log.evaluation")
    problem = problem or _ragged_peaks(log) or _bad_measurements(log)
    if problem:
        raise ValueError(
            f"The run log is damaged: {problem}. Pass the log as the run wrote it, or repeat the "
            f"run. Received: {source}"
        )
    return from_version_1(log) if version == 1 else log


def _file(path: str | os.PathLike) -> Path:
    file = local_path("A run", path)
    return file / FILE_NAME if file.is_dir() else file


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):  # NumPy scalars and arrays
        return _plain(value.tolist())
    return value


def _mismatch(value: Any, shape: Any, where: str) -> str | None:
    kind = type(shape) if isinstance(shape, dict | list) else shape
    if not isinstance(value, kind):
        return f"{where} cannot be of type {type(value).__name__}"
    if isinstance(shape, dict):
        for key, inner in shape.items():
            if key not in value:
                return f'{where} has no "{key}"'
            if problem := _mismatch(value[key], inner, f"{where}.{key}"):
                return problem
    elif isinstance(shape, list):
        for index, item in enumerate(value):
            if problem := _mismatch(item, shape[0], f"{where}[{index}]"):
                return problem
    return None


def _ragged_peaks(log: dict) -> str | None:
    for layer in log["layers"]:
        if len({len(row) for row in layer["peaks"]}) > 1:
            return f"the peaks of layer {layer['name']!r} differ in length between epochs"
    return None


def _bad_measurements(log: dict) -> str | None:
    for name in ("inference", "gating"):
        results = log.get(name) or {}
        if not isinstance(results, dict) or not all(isinstance(r, dict) for r in results.values()):
            return f"log.{name} must be null or hold one object for each measurement"
    if not all(str(batch).isdecimal() for batch in log.get("inference") or {}):
        return "the keys of log.inference must be batch sizes"
    return None
