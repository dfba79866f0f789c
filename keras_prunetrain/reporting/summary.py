"""The headline figures: one run's cards, and the table that compares several runs."""

import math
from collections.abc import Sequence

from keras_prunetrain.reporting.communication import ring_bytes_per_epoch
from keras_prunetrain.reporting.curves import run_key
from keras_prunetrain.reporting.markup import Html, join, note, panel, table, tag
from keras_prunetrain.reporting.shipped import shipped_rows
from keras_prunetrain.reporting.values import (
    MISSING,
    accuracy_name,
    before_cut,
    duration,
    formatted,
    latencies,
    number,
    percent,
    quantity,
    ratio,
    size,
    total,
)


def shipped_file(log: dict) -> Html:
    if not (rows := list(shipped_rows(log).items())):
        return Html()
    return panel("The file that ships", table(list(rows[0]), list(map(list, rows[1:]))))


def headline(log: dict) -> Html:
    """The cards at the top of a run."""
    dense, final = log["dense"], _final_cost(log)
    spent, dense_spent = total(log, "training_flops"), total(log, "dense_training_flops")
    cards = [
        (*_quality(log), f"after {_count(len(log['epochs']), 'epoch')}{_before(log)}"),
        ("Inference FLOPs", *_shrinkage(final["flops"], dense["flops"])),
        ("Training FLOPs, estimated", *_shrinkage(spent, dense_spent)),
        ("Parameters", *_shrinkage(final["params"], dense["params"])),
    ]
    if "weight_bytes" in final:
        before = f"dense: {size(dense.get('weight_bytes'))}"
        cards.append(("Size of the weights", size(final["weight_bytes"]), before))
    if not math.isnan((times := latencies(log))[1]):
        cards.append(("Latency at batch 1", duration(times[1]), f"dense: {duration(times[0])}"))
    if log.get("inference"):
        batch, speedup = _speedup(log)
        cards.append(("Inference speed-up", speedup, f"measured at batch {batch}"))
    rebuilds = _count(len(log["rebuilds"]), "rebuild")
    cards.append(("Wall time", duration(log["wall_seconds"]), f"with {rebuilds}"))
    boxes = (
        tag("div", tag("span", title), tag("strong", value), tag("span", detail), class_="panel")
        for title, value, detail in cards
    )
    return tag("div", *boxes, class_="cards")


def comparison(logs: Sequence[dict], devices: int | None) -> Html:
    """One row a run, linked to its details."""
    rows = []
    for index, log in enumerate(logs):
        dense, final = log["dense"], _final_cost(log)
        title, quality = _quality(log)
        batch, speedup = _speedup(log)
        sent, dense_sent = (
            sum(ring_bytes_per_epoch(log, devices or 1, dense=baseline))
            for baseline in (False, True)
        )
        spent, dense_spent = total(log, "training_flops"), total(log, "dense_training_flops")
        rows.append(
            [
                tag("a", run_key(index, log["name"]), href=f"#run-{index + 1}"),
                _cell(log["method"], log["dataset"] or ""),
                len(log["epochs"]),
                _cell(quality, title.lower()),
                _share(quantity(final["flops"]), final["flops"], dense["flops"]),
                _share(quantity(spent), spent, dense_spent),
                _share(quantity(final["params"]), final["params"], dense["params"]),
                *[_share(size(sent if log["epochs"] else None), sent, dense_sent)] * bool(devices),
                _cell(speedup, batch and f"at batch {batch}"),
                duration(log["wall_seconds"]),
            ]
        )
    header = ["Run", "Method", "Epochs", "Result", "Inference FLOPs", "Training FLOPs"]
    header += ["Parameters", *["Communication"] * bool(devices), "Inference speed-up", "Wall time"]
    return panel(
        "Comparison",
        table(header, rows),
        note(
            "Shares and speeds are relative to each run's own dense model. Training FLOPs are "
            + (
                f"estimated; communication is projected for {_count(devices, 'device')}."
                if devices
                else "estimated."
            )
        ),
    )


def _final_cost(log: dict) -> dict:
    return log["epochs"][-1]["cost"] if log["epochs"] else log["dense"]


def _quality(log: dict) -> tuple[str, str]:
    """The last epoch's most telling metric. An earlier epoch's would describe another model."""
    logs = log["epochs"][-1]["logs"] if log["epochs"] else {}
    name = accuracy_name(log)
    for field, title, show in (
        (f"val_{name}", "Validation accuracy", percent),
        (name, "Training accuracy", percent),
        ("val_loss", "Validation loss", formatted),
        ("loss", "Training loss", formatted),
    ):
        if not math.isnan(number(logs.get(field))):
            return title, show(logs[field])
    return "Training loss", MISSING


def _before(log: dict) -> str:
    name = accuracy_name(log)
    if not math.isnan(accuracy := before_cut(log, name)):
        return f"; {percent(accuracy)} before the cut"
    name = noted.get("metric") if isinstance(noted := log.get("before_cut"), dict) else None
    if name is None or not log["epochs"]:
        return ""
    now = formatted(log["epochs"][-1]["logs"].get(f"val_{name}"))
    return f"; {name} is {now}, and was {formatted(before_cut(log, name))} before the cut"


def _speedup(log: dict) -> tuple[str, str]:
    """The largest batch size that inference was timed at, and the speed-up there."""
    if not log.get("inference"):
        return "", MISSING
    batch = max(log["inference"], key=int)
    speeds = log["inference"][batch]
    return batch, formatted(ratio(speeds.get("pruned"), speeds.get("dense")), "{:.2f}×")


def _shrinkage(value: float, dense: float) -> tuple[str, str]:
    return percent(ratio(value, dense)), f"of dense: {quantity(dense)} → {quantity(value)}"


def _share(text: str, value: float, dense: float) -> Html:
    return _cell(text, formatted(ratio(value, dense), "{:.1%} of dense"))


def _cell(text: str, detail: str) -> Html:
    return join([text, tag("small", detail)])


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
