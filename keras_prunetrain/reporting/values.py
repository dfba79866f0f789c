"""Arithmetic and formatting for logged values, any of which may be missing.

A missing value is NaN in arithmetic and a dash on the page.
"""

import math
import numbers
from typing import Any

MISSING = "–"
_PREFIXES = ("", "k", "M", "G", "T", "P", "E", "Z")


def number(value: Any) -> float:
    """The value as a finite float, or NaN."""
    finite = isinstance(value, numbers.Real) and math.isfinite(value)
    return float(value) if finite else math.nan


def ratio(part: Any, whole: Any) -> float:
    return number(part) / (number(whole) or math.nan)


def total(log: dict, field: str) -> float:
    """The sum of a field over a run's epochs; NaN for a run without any."""
    return sum(number(epoch[field]) for epoch in log["epochs"]) if log["epochs"] else math.nan


def formatted(value: Any, template: str = "{:.4g}") -> str:
    return MISSING if math.isnan(number(value)) else template.format(number(value))


def percent(value: Any) -> str:
    return formatted(value, "{:.1%}")


def quantity(value: Any, unit: str = "") -> str:
    """Three digits and a decimal prefix: `1.23 MB` with a unit, `1.23M` without."""
    if math.isnan(number(value)):
        return MISSING
    scaled = float(f"{number(value):.3g}")
    index = 0
    while abs(scaled) >= 1000 and index < len(_PREFIXES) - 1:
        scaled, index = scaled / 1000, index + 1
    return f"{scaled:.3g}{' ' if unit else ''}{_PREFIXES[index]}{unit}"


def size(value: Any) -> str:
    return quantity(value, "B")


def duration(value: Any) -> str:
    seconds = number(value)
    if seconds >= 3600:
        return f"{seconds / 3600:.1f} h"
    if seconds >= 120:
        return f"{seconds / 60:.1f} min"
    if seconds < 0.9995:
        return f"{seconds * 1000:.3g} ms"
    return formatted(seconds, "{:.3g} s")


def accuracy_name(log: dict) -> str | None:
    """The run's accuracy metric, without `val_`: Keras names it as the user compiled it."""
    names = {name.removeprefix("val_") for epoch in log["epochs"] for name in epoch["logs"]}
    found = [name for name in names if name == "acc" or name.endswith(("accuracy", "_acc"))]
    return min(found, key=lambda name: ("top" in name, len(name), name), default=None)


def latencies(log: dict) -> tuple[float, float]:
    """The seconds for one example of the dense model and of the pruned one."""
    speeds = (log.get("inference") or {}).get("1", {})
    return ratio(1, speeds.get("dense")), ratio(1, speeds.get("pruned"))


def before_cut(log: dict, metric: str | None) -> float:
    """A validation metric of the model before it was pruned, if it did the task by then."""
    if isinstance(noted := log.get("before_cut"), dict):
        return number(noted.get("value")) if noted.get("metric") == metric else math.nan
    dense = number(log["settings"].get("dense_epochs"))
    logs = [epoch["logs"] for epoch in log["epochs"] if epoch["epoch"] + 1 == dense]
    return number(logs[0].get(f"val_{metric}")) if logs else math.nan
