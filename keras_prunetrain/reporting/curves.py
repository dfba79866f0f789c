"""Which curves the report shows, and how each is read from a run log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

from keras_prunetrain.reporting.charts import Line, line_chart
from keras_prunetrain.reporting.communication import ring_bytes_per_epoch
from keras_prunetrain.reporting.markup import Html, key, note, panel, tag
from keras_prunetrain.reporting.values import (
    accuracy_name,
    duration,
    formatted,
    number,
    quantity,
    ratio,
    size,
)

_COLORS = ("#2563eb", "#ea580c", "#059669", "#9333ea", "#db2777", "#0891b2", "#a16207", "#334155")
_STYLES = ("solid", "dashed", "dotted")
_REFERENCE = "#8b95a7"
_LIGHT = "#93b4f5"


@dataclass(frozen=True)
class _Chart:
    title: str
    # The run's own line comes first; it is the one that a comparison overlays.
    lines: Callable[[dict], list[Line]]
    label: Callable[[float], str]
    badge: str = ""
    detail: str = ""
    from_zero: bool = True


def run_key(index: int, name: str) -> Html:
    """The legend entry of a comparison's `index`-th run."""
    return key(name, *_pen(index))


def run_curves(log: dict, devices: int | None) -> Html:
    """One run's charts, against the dense model where that can be calculated."""
    if not log["epochs"]:
        return note("No epoch was completed, so there are no curves.")
    marks = [rebuild["epoch"] for rebuild in log["rebuilds"]]
    panels = []
    for chart in _charts([log], devices):
        lines = [line for line in chart.lines(log) if line.has_data]
        keys = [key(line.label, line.color, line.style) for line in lines if line.label]
        panels.append(_panel(chart, lines, keys, _span([log]), marks))
    footer = note("Orange ticks on the epoch axis mark rebuilds.") if marks else ""
    return tag("div", tag("div", *panels, class_="charts"), footer)


def overlaid_curves(logs: Sequence[dict], devices: int | None) -> Html:
    """The same charts with one line a run, in the colours of `run_key`."""
    if not any(log["epochs"] for log in logs):
        return note("No epoch was completed, so there are no curves.")
    panels = []
    for chart in _charts(logs, devices):
        lines, keys = [], []
        for index, log in enumerate(logs):
            own = chart.lines(log)[0] if log["epochs"] else None
            if own and own.has_data:
                color, style = _pen(index)
                lines.append(replace(own, color=color, style=style))
                suffix = " (training)" if own.label == "training" else ""
                keys.append(run_key(index, log["name"] + suffix))
        if any(line.label == "validation" for line in lines):
            chart = replace(chart, detail="validation")
        panels.append(_panel(chart, lines, keys, _span(logs), []))
    return tag("div", *panels, class_="charts")


def _charts(logs: Sequence[dict], devices: int | None) -> list[_Chart]:
    accuracy = _Chart("Accuracy", _accuracy, lambda v: f"{v * 100:.4g}%", from_zero=False)
    loss = _Chart("Loss", partial(_metric, "loss"), formatted, from_zero=False)
    memory, traffic = partial(_cost, "memory_bytes"), partial(_cost, "batch_norm_bytes")
    ring = (
        partial(_ring, devices or 1),
        size,
        "projected",
        f"ring all-reduce, per device of {devices}",
    )
    costs = [
        _Chart("Inference FLOPs", _flops, quantity, "counted", "per example"),
        _Chart("Training FLOPs", _training_flops, quantity, "estimated", "cumulative"),
        _Chart("Step time", _step_time, duration, "measured", "median"),
        _Chart("Training memory", memory, size, "estimated", "per replica"),
        *([_Chart("Communication per epoch", *ring)] if devices else []),
        _Chart("Batch size", _batch_size, "{:g}".format, detail="over all replicas"),
        _Chart("Batch-norm memory traffic", traffic, size, "estimated", "per example"),
    ]
    return [accuracy, *costs, loss] if any(map(accuracy_name, logs)) else [loss, *costs]


def _panel(
    chart: _Chart, lines: list[Line], keys: list[Html], span: tuple[int, int], marks: list[float]
) -> Html:
    picture = line_chart(
        lines, f"{chart.title} by epoch", chart.label, span, from_zero=chart.from_zero, marks=marks
    )
    detail = tag("span", chart.detail, class_="detail") if chart.detail else ""
    return panel(chart.title, picture, tag("p", *keys, detail, class_="legend"), badge=chart.badge)


def _pen(index: int) -> tuple[str, str]:
    return _COLORS[index % len(_COLORS)], _STYLES[index // len(_COLORS) % len(_STYLES)]


def _span(logs: Sequence[dict]) -> tuple[int, int]:
    epochs = [epoch["epoch"] for log in logs for epoch in log["epochs"]]
    return min(epochs), max(epochs) + 1


def _ends(log: dict) -> list[float]:
    return [epoch["epoch"] + 1 for epoch in log["epochs"]]


def _edges(log: dict) -> list[float]:
    return [log["epochs"][0]["epoch"], *_ends(log)]


def _column(log: dict, field: str) -> list[float]:
    return [number(epoch[field]) for epoch in log["epochs"]]


def _against_dense(own: Line, dense: Sequence[float]) -> list[Line]:
    reference = Line(own.x, dense, "dense", _REFERENCE, "dashed", own.stepped)
    return [replace(own, label="this run"), reference]


def _metric(name: str | None, log: dict) -> list[Line]:
    validation, training = (
        Line(_ends(log), [number(epoch["logs"].get(field)) for epoch in log["epochs"]], label)
        for field, label in ((f"val_{name}", "validation"), (name, "training"))
    )
    return [validation, replace(training, color=_LIGHT)] if validation.has_data else [training]


def _accuracy(log: dict) -> list[Line]:
    return _metric(accuracy_name(log), log)


def _cost(field: str, log: dict) -> list[Line]:
    values = [number(cost[field]) for cost in (log["dense"], *(e["cost"] for e in log["epochs"]))]
    return _against_dense(Line(_edges(log), values, stepped=True), values[:1] * len(values))


def _flops(log: dict) -> list[Line]:
    own, dense = _cost("flops", log)
    # Rebuilds within an epoch would otherwise show only at its end.
    points = {r["epoch"]: number(r["flops_ratio"]) * dense.y[0] for r in log["rebuilds"]}
    points = dict(zip(own.x, own.y, strict=True)) | points
    x = sorted(epoch for epoch in points if own.x[0] <= epoch <= own.x[-1])
    return [replace(own, x=x, y=[points[epoch] for epoch in x]), dense]


def _training_flops(log: dict) -> list[Line]:
    own, dense = (
        list(accumulate(_column(log, field), initial=0.0))
        for field in ("training_flops", "dense_training_flops")
    )
    return _against_dense(Line(_edges(log), own), dense)


def _step_time(log: dict) -> list[Line]:
    measured, sizes = Line(_ends(log), _column(log, "step_seconds")), _column(log, "batch_size")
    if not any(later > sizes[0] for later in sizes):
        return [measured]
    # A growing batch would otherwise hide that the network got faster.
    scaled = [time * ratio(sizes[0], batch) for time, batch in zip(measured.y, sizes, strict=True)]
    label = f"per {sizes[0]:g} examples"
    return [replace(measured, label="per step"), Line(measured.x, scaled, label, _LIGHT)]


def _batch_size(log: dict) -> list[Line]:
    sizes = _column(log, "batch_size")
    return [Line(_edges(log), [*sizes, sizes[-1]], stepped=True)]


def _ring(devices: int, log: dict) -> list[Line]:
    own = Line(_ends(log), ring_bytes_per_epoch(log, devices))
    return _against_dense(own, ring_bytes_per_epoch(log, devices, dense=True))
