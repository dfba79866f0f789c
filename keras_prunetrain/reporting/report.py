"""The self-contained HTML report of one run or several."""

import os
from collections import Counter
from typing import Any

from keras_prunetrain.checks import check_integer, local_path
from keras_prunetrain.reporting import curves, summary, tables
from keras_prunetrain.reporting.classes import class_panels
from keras_prunetrain.reporting.heat_maps import heat_maps
from keras_prunetrain.reporting.markup import Html, join, tag
from keras_prunetrain.reporting.page import write_page
from keras_prunetrain.saving.run_log import as_run_log, load_run_log


def write_report(runs: Any, path: str | os.PathLike, *, devices: int | None = None) -> None:
    """Writes one HTML file that shows what happened in a run, or compares several.

    The file needs no network and no scripts, and holds none of the images of the data.

    Args:
        runs: A run, or a list of them. Each is a `PruneTrainCallback` after `fit`, a run's
            output folder, a `run.json` file or a run log.
        path: The HTML file to write. Missing folders are created.
        devices: How many devices to project communication for. By default it is shown only for a
            run with several replicas. Compared runs share the count of the one with the most.
    """
    if devices is not None:
        check_integer("devices", devices, 1)
    file = local_path("`path`", path)
    if file.is_dir():
        raise ValueError(
            f"`path` is a folder. Name the file to write, such as {file / 'report.html'}. "
            f"Received: path={path}"
        )
    logs = [_as_log(run) for run in (runs if isinstance(runs, list | tuple) else [runs])]
    if not logs:
        raise ValueError(f"There is nothing to report. Pass one run or more. Received: runs={runs}")
    if devices is None and (replicas := max(log["replicas"] for log in logs)) > 1:
        devices = replicas

    if len(logs) == 1:
        title, parts = logs[0]["name"], [_run(logs[0], 1, "h1", devices)]
    else:
        logs = _with_distinct_names(logs)
        title = f"{len(logs)} runs compared"
        parts = [
            tag("header", tag("h1", title), tag("p", "PruneTrain report")),
            summary.comparison(logs, devices),
            curves.overlaid_curves(logs, devices),
            *(_run(log, position, "h2", devices) for position, log in enumerate(logs, 1)),
        ]
    write_page(file, f"{title} · PruneTrain report", parts)


def _as_log(run: Any) -> dict:
    if isinstance(run, str | os.PathLike):
        return load_run_log(run)
    try:
        log = run if isinstance(run, dict) else run.run_log
    except AttributeError as error:
        raise ValueError(
            "A run must be a `PruneTrainCallback`, a run's output folder, a run.json file or a "
            f"run log. Received: an object of type {type(run).__name__}"
        ) from error
    return as_run_log(log, f"a {type(run).__name__}")


def _with_distinct_names(logs: list[dict]) -> list[dict]:
    uses = Counter(log["name"] for log in logs)
    return [
        {**log, "name": f"{log['name']} ({position})"} if uses[log["name"]] > 1 else log
        for position, log in enumerate(logs, 1)
    ]


def _run(log: dict, position: int, heading: str, devices: int | None) -> Html:
    about = ["Method: ", tag("bdi", log["method"])]
    if log["dataset"]:
        about += [" · Data: ", tag("bdi", log["dataset"])]
    return tag(
        "article",
        tag("header", tag(heading, log["name"]), tag("p", *about)),
        summary.shipped_file(log),
        summary.headline(log),
        curves.run_curves(log, devices),
        class_panels(log),
        _pair([tables.inference(log), tables.gating(log)], [tables.communication(log, devices)]),
        tables.layers(log),
        heat_maps(log),
        _pair([tables.rebuilds(log), tables.last_epoch(log)], [tables.settings(log)]),
        id=f"run-{position}",
    )


def _pair(*columns: list[Html]) -> Html:
    stacks = (tag("div", join(column), class_="stack") for column in columns if any(column))
    return tag("div", *stacks, class_="pair")
