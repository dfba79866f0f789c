"""The lines that close a run."""

from pathlib import Path
from typing import Any


def summary(log: dict[str, Any], folder: Path) -> str:
    last, dense = log["epochs"][-1], log["dense"]
    spent = sum(epoch["training_flops"] for epoch in log["epochs"])
    full = sum(epoch["dense_training_flops"] for epoch in log["epochs"])
    rebuilding = sum(rebuild["seconds"] for rebuild in log["rebuilds"])

    def change(key: str) -> str:
        return (
            f"{dense[key]:,.0f} -> {last['cost'][key]:,.0f} ({last['cost'][key] / dense[key]:.1%})"
        )

    rows = {
        "Accuracy": f"{last['logs']['val_accuracy']:.2%} on the held-out images, last epoch",
        "FLOPs": change("flops"),
        "Parameters": change("params"),
        "Training FLOPs saved": f"{1 - spent / full:.1%}",
        "Wall time": f"{log['wall_seconds']:.0f} s of training and validation, "
        f"{rebuilding:.1f} s of it rebuilding",
    }
    for name, figures in (log["gating"] or {}).items():
        speed = figures["images_per_second"]
        rows[f"Channel {name}"] = f"{figures['flops']:,.0f} FLOPs, {speed:,.0f} images a second"
    rows["Results"] = str(folder)
    return "\n".join(f"{name + ':':<22}{text}" for name, text in rows.items())
