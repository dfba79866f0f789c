"""The lines that open and close a run."""

import math
from pathlib import Path
from typing import Any

from keras_prunetrain.reporting.shipped import shipped_rows
from keras_prunetrain.reporting.values import before_cut, duration, latencies, size, total

# Of a longer list, only the largest and the smallest classes are shown.
LISTED_CLASSES = 20


def class_list(counts: list[tuple[str, int, int]]) -> str:
    """`counts` has each class's name, and its numbers of training and of held-out images."""

    def listed(some: list[tuple[str, int, int]]) -> str:
        return ", ".join(f"{name} {train:,}/{held:,}" for name, train, held in some)

    text, half = listed(counts), LISTED_CLASSES // 2
    if len(counts) > LISTED_CLASSES:
        by_size = sorted(counts, key=lambda entry: -entry[1])
        between = f"{len(counts) - 2 * half:,} more"
        text = f"{listed(by_size[:half])}, ... {between} ..., {listed(by_size[-half:])}"
    return f"Classes (training/held-out images): {text}"


def summary(log: dict[str, Any], folder: Path) -> str:
    last, dense = log["epochs"][-1], log["dense"]
    spent, full = total(log, "training_flops"), total(log, "dense_training_flops")
    rebuilding = sum(rebuild["seconds"] for rebuild in log["rebuilds"])

    def change(key: str) -> str:
        return (
            f"{dense[key]:,.0f} -> {last['cost'][key]:,.0f} ({last['cost'][key] / dense[key]:.1%})"
        )

    rows = shipped_rows(log) | {
        "Accuracy": f"{last['logs']['val_accuracy']:.2%} on the held-out images, last epoch",
        "FLOPs": change("flops"),
        "Parameters": change("params"),
        "Size of the weights": " -> ".join(
            size(x.get("weight_bytes")) for x in (dense, last["cost"])
        ),
        "Latency": f"{' -> '.join(map(duration, latencies(log)))} for one image, in Keras",
        "Training FLOPs saved": f"{1 - spent / full:.1%}",
        "Wall time": f"{duration(log['wall_seconds'])} of training and validation, "
        f"{duration(rebuilding) if rebuilding else 'none'} of it rebuilding",
    }
    if not math.isnan(before := before_cut(log, "accuracy")):
        rows["Accuracy"] += f"; {before:.2%} before the cut"
    if "weight_bytes" not in dense:  # The log of an earlier release.
        del rows["Size of the weights"]
    if math.isnan(latencies(log)[0]):
        del rows["Latency"]
    for name, figures in (log["gating"] or {}).items():
        speed = figures["images_per_second"]
        rows[f"Channel {name}"] = f"{figures['flops']:,.0f} FLOPs, {speed:,.0f} images a second"
    rows["Results"] = str(folder)
    return "\n".join(f"{name + ':':<22}{text}" for name, text in rows.items())
