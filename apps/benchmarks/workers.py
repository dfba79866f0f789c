"""Running each piece of the benchmark in a fresh process, and keeping its result."""

import importlib
import json
import multiprocessing
import os
import platform
import re
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from prunetrain_command.environment import prefer_onednn, quiet_startup

# Without these, glibc hands each large tensor back to the system, and PyTorch's step can take twice
# as long. TensorFlow has an allocator of its own.
_TUNED_ALLOCATOR = {
    "MALLOC_MMAP_THRESHOLD_": str(2**32 - 1),
    "MALLOC_TRIM_THRESHOLD_": str(2**32 - 1),
}


def saved_result(path: Path, job: dict[str, Any], function: str, *arguments: Any) -> dict[str, Any]:
    """The result in `path` if it is there; else calls `module:function` anew and saves it."""
    return kept_result(path, job, lambda: in_new_process(function, *arguments, arm=job.get("arm")))


def kept_result(path: Path, job: dict[str, Any], run: Callable[[], Any]) -> dict[str, Any]:
    """The result of `job` in `path`, which `run` makes if it isn't there."""
    if not path.exists():
        print(f"Running {path.stem} ...", flush=True)
        result = run()
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        header = {"version": 1, "job": job, "machine": machine()}
        partial.write_text(json.dumps({**header, **result}, indent=1))
        partial.replace(path)
    result = json.loads(path.read_text())
    job = json.loads(json.dumps(job))
    if changed := [key for key, value in job.items() if result["job"].get(key) != value]:
        raise SystemExit(
            f"{path} was run with another {', '.join(changed)}. Use a new --output_dir."
        )
    return result


def machine() -> str:
    """The kind of processor and its number of cores."""
    info = Path("/proc/cpuinfo")
    first = info.read_text().split("\n\n")[0] if info.exists() else ""
    kind = re.findall(r"^(?:cpu family|model|model name|CPU part)\s*: (.*)", first, re.MULTILINE)
    return f"{' '.join(kind) or platform.processor()}, {os.cpu_count()} cores"


def restart_if_moved(paths: list[Path]) -> None:
    """Sets aside an unfinished group of results that another machine began: times don't compare."""
    done, here = [path for path in paths if path.exists()], machine()
    others = {json.loads(path.read_text()).get("machine", here) for path in done} - {here}
    if others and len(done) < len(paths):
        aside = Path(tempfile.mkdtemp(prefix="other-machine-", dir=done[0].parent))
        print(f"{len(done)} arms ran on {min(others)}. They move to {aside}, and run again.")
        for path in done:
            path.rename(aside / path.name)


def in_new_process(function: str, *arguments: Any, arm: str | None = None) -> Any:
    added = {
        k: v for k, v in _TUNED_ALLOCATOR.items() if "torch" in function and k not in os.environ
    }
    os.environ.update(added)
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_call, function, arguments, arm).result()
    finally:
        for name in added:
            del os.environ[name]


def _call(function: str, arguments: tuple[Any, ...], arm: str | None) -> Any:
    module, name = function.split(":")
    if arm != "stock":  # That one runs as a user's program does, on TensorFlow's own choice.
        prefer_onednn()
    if "jax" in module or "jax" in (arm or ""):
        os.environ["KERAS_BACKEND"] = "jax"
    elif "torch" not in module:
        with quiet_startup():
            importlib.import_module("tensorflow").config.list_logical_devices()
    return getattr(importlib.import_module(module), name)(*arguments)


def decode(dataset: str, path: Path, size: int) -> dict[str, Any]:
    """Stores the data as arrays, at `size` if its sizes are mixed, and finds the fast precision."""
    from keras_prunetrain.cli.devices import resolve_precision
    from keras_prunetrain.data import load_data

    data = load_data(dataset, size_for=lambda sizes: None if sizes.uniform else size)
    arrays: dict[str, Any] = {}
    for split, batches in (("train", data.train(1000)), ("test", data.test(1000))):
        pairs = [(x.numpy().astype("uint8"), y.numpy().argmax(1)) for x, y in batches]
        arrays[f"x_{split}"], arrays[f"y_{split}"] = map(np.concatenate, zip(*pairs, strict=True))
    np.savez(path, **arrays)
    precision = resolve_precision("auto")
    return {"description": data.description, "precision": precision, "examples": data.train_size}
