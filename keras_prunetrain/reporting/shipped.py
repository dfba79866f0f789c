"""The file that a run ships, beside the dense model and the budgets."""

import math
from collections.abc import Iterator
from typing import Any

from keras_prunetrain.amounts import parse_drop, parse_latency
from keras_prunetrain.reporting.values import (
    accuracy_name,
    before_cut,
    duration,
    formatted,
    latencies,
    number,
    ratio,
    size,
)


def shipped_rows(log: dict) -> dict[str, str]:
    """For the summary and the report. There are none unless the command has finished the run."""
    if not isinstance(log.get("shipped"), dict) or not log["epochs"]:
        return {}
    file, dense_accuracy = _figures(log), before_cut(log, accuracy_name(log))
    dense_size = f"{size(file.get('dense_bytes'))} in the same form"
    if "dense_bytes" not in file:
        dense_size = f"{size(log['dense'].get('weight_bytes'))} of float weights"
    dense_time = duration(file.get("dense_seconds"))
    if "dense_seconds" not in file:
        dense_time = f"{duration(latencies(log)[0])} in Keras"
    verdicts = [f"{name} {'met' if is_met else 'NOT MET'}" for name, is_met in _budgets(log)]
    return {
        "Shipped file": f"{file.get('file')}, {file['form']}",
        "Its accuracy": f"{formatted(file['accuracy'], '{:.2%}')}; dense: "
        + (
            "not trained here"
            if math.isnan(dense_accuracy)
            else f"{dense_accuracy:.2%} before the cut"
        ),
        "Its size": f"{size(file.get('bytes'))}; dense: {dense_size}",
        "Its latency": f"{duration(file['seconds'])} in {file['runtime']}; dense: {dense_time}",
        "Budgets": ", ".join(verdicts) or "none",
    }


def missed_budgets(log: dict) -> list[str]:
    """Those on the file. Training has already warned of one on the FLOPs."""
    return [name for name, is_met in _budgets(log) if not is_met and "flops" not in name]


def _figures(log: dict) -> dict[str, Any]:
    """Without an export, the file is the Keras model, and has the run's own figures."""
    if "form" in log["shipped"]:
        return {"accuracy": None, "seconds": None, "runtime": "its runtime", **log["shipped"]}
    accuracy, (dense, own) = log["epochs"][-1]["logs"].get("val_accuracy"), latencies(log)
    times = {"runtime": "Keras", "seconds": own, "dense_seconds": dense}
    return {"form": "float32", "accuracy": accuracy, **times, **log["shipped"]}


def _budgets(log: dict) -> Iterator[tuple[str, bool]]:
    file, given, limits = _figures(log), log["settings"], log.get("measured_budgets") or {}
    seconds = number(limits.get("target_latency"))
    if given.get("target_latency") is not None and "dense_seconds" in file:
        seconds = parse_latency(given["target_latency"]).of(number(file["dense_seconds"]))
    drop = before_cut(log, accuracy_name(log)) - number(file["accuracy"])
    flops = ratio(log["epochs"][-1]["cost"]["flops"], log["dense"]["flops"])
    for name, is_met in {
        "target_flops": flops <= number(given.get("target_flops")) + 1e-9,
        "target_size": number(file.get("bytes")) <= number(limits.get("target_size")),
        "target_latency": number(file["seconds"]) <= seconds,
        "max_drop": drop <= parse_drop(given.get("max_drop") or 0) + 1e-9,
    }.items():
        if given.get(name) is not None and (name, given[name]) != ("target_flops", 1):
            yield f"{name}={given[name]}", is_met
