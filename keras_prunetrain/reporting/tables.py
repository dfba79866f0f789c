"""The tables of one run: speed, communication, layers, rebuilds and settings."""

import json
from collections import Counter

from keras_prunetrain.reporting.communication import allreduce_factors, reduced_bytes
from keras_prunetrain.reporting.markup import Html, bar, join, note, panel, table, tag
from keras_prunetrain.reporting.values import (
    MISSING,
    duration,
    formatted,
    percent,
    quantity,
    ratio,
    size,
)


def inference(log: dict) -> Html:
    title = "Inference, images a second"
    if not log.get("inference"):
        return panel(title, note("Not measured in this run."))
    rows = []
    for batch in sorted(log["inference"], key=int):
        dense, pruned = (log["inference"][batch].get(model) for model in ("dense", "pruned"))
        speedup = formatted(ratio(pruned, dense), "{:.2f}×")
        rows.append([batch, _whole(dense), _whole(pruned), speedup])
    return panel(title, table(["Batch", "Dense", "Pruned", "Speed-up"], rows), badge="measured")


def gating(log: dict) -> Html:
    if not log.get("gating"):
        return Html()
    rows = []
    for name in ("union", "gating"):
        result = log["gating"].get(name) or {}
        flops, speed = result.get("flops"), _whole(result.get("images_per_second"))
        share = percent(ratio(flops, log["dense"]["flops"]))
        rows.append([f"Channel {name}", quantity(flops), share, speed])
    return panel(
        "Channel union against channel gating",
        table(["Method", "FLOPs", "Of dense", "Images a second, measured"], rows),
        note(
            "Union keeps a channel wherever any layer tied to it needs it. Gating gathers and "
            "scatters channels round each branch, which saves FLOPs but moves more memory."
        ),
    )


def communication(log: dict, devices: int | None) -> Html:
    if not (devices and log["epochs"]):
        return Html()
    totals = [sum(reduced_bytes(log, dense)) for dense in (True, False)]
    factors = {"Ring": sum(allreduce_factors(devices, 1))}
    for per_node in [count for count in (2, 4, 8) if count < devices] or [devices]:
        links = zip(("within", "between"), allreduce_factors(devices, per_node), strict=True)
        factors |= {f"Hierarchical, {per_node} a node: {where} nodes": x for where, x in links}
    rows = [_traffic_row(name, *(x * total for total in totals)) for name, x in factors.items()]
    return panel(
        "Communication over the run",
        table(["All-reduce", "Dense", "This run", "Of dense"], rows),
        note(f"Gradient bytes sent per device of {devices}, at this run's global batch sizes."),
        badge="projected",
    )


def layers(log: dict) -> Html:
    title = "Layers before and after"
    if not log["layers"]:
        return panel(title, note("No prunable layer was recorded."))
    widest = max(layer["before"] for layer in log["layers"]) or 1
    rows = []
    for layer in log["layers"]:
        before, after = layer["before"], layer["after"]
        name = join([layer["name"], "" if after else tag("span", "removed", class_="badge gone")])
        width = bar(ratio(after, before), f"{before:,} → {after:,}", before / widest)
        densities = (layer["channel_density"], layer["weight_density"])
        rows.append([name, width, *(bar(share, percent(share)) for share in densities)])
    kept, channels = (sum(layer[when] for layer in log["layers"]) for when in ("after", "before"))
    removed = sum(layer["after"] == 0 for layer in log["layers"])
    header = ["Layer", "Output channels", "Channel density", "Weight density"]
    return panel(
        title,
        note(
            tag("strong", f"{kept:,} of {channels:,} channels kept; "),
            tag("strong", f"{removed} of {len(rows)} layers removed. "),
            "Channel density is the share of live inputs times the share of live outputs. Weight "
            "density is the share of the original weights that are over the threshold.",
        ),
        tag("div", table(header, rows), class_="layers"),
    )


def rebuilds(log: dict) -> Html:
    if not log["rebuilds"]:
        return panel("Rebuilds", note("The network was never rebuilt."))
    rows = [
        [
            formatted(rebuild["epoch"]),
            percent(rebuild["flops_ratio"]),
            _whole(rebuild["params"]),
            duration(rebuild["seconds"]),
            ", ".join(rebuild["removed_layers"]) or MISSING,
        ]
        for rebuild in log["rebuilds"]
    ]
    return panel("Rebuilds", table(["Epoch", "FLOPs", "Parameters", "Took", "Removed"], rows))


def last_epoch(log: dict) -> Html:
    if not log["epochs"]:
        return Html()
    epoch = log["epochs"][-1]
    values = {**epoch["logs"], "learning-rate scale": epoch["learning_rate_scale"]}
    rows = [[name, formatted(value, "{:.6g}")] for name, value in values.items()]
    return panel("Last epoch", table(["Metric", "Value"], rows))


def settings(log: dict) -> Html:
    rows = [
        ["lasso coefficient λ", formatted(log["coefficient"])],
        ["pruning threshold", formatted(log["threshold"])],
        ["replicas", log["replicas"]],
        ["precision", _precisions(log)],
    ]
    for name, value in log["settings"].items():
        plain = isinstance(value, str)
        rows.append([name, value if plain else json.dumps(value, ensure_ascii=False, default=str)])
    return panel("Settings", table(["Setting", "Value"], rows))


def _precisions(log: dict) -> str:
    """A resumed run may have had several, and begun under a release that recorded none."""
    epochs = Counter(str(epoch.get("precision") or "not recorded") for epoch in log["epochs"])
    if len(epochs) < 2:
        return next(iter(epochs), MISSING)
    return ", ".join(f"{name} in {n} of {epochs.total()} epochs" for name, n in epochs.items())


def _traffic_row(name: str, dense: float, own: float) -> list[str]:
    return [name, size(dense), size(own), percent(ratio(own, dense))]


def _whole(value: float | None) -> str:
    return formatted(value, "{:,.1f}" if value and value < 100 and value % 1 else "{:,.0f}")
