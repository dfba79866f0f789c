"""Bringing the state in a checkpoint of an earlier version up to the present one."""

from dataclasses import astuple, replace
from typing import Any

from keras_prunetrain.schedule.timeline import Timeline


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    return _from_version_1(state) if state["version"] == 1 else state


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    engine = dict(state["engine"])
    progress = dict(engine.pop("progress"))
    sizes = {name: progress.pop(name) for name in ("sizes", "next_size", "incoming_size")}
    if not progress["batches"]:
        sizes["incoming_size"] = sizes["sizes"][-1]
    architecture = {"undone": 0, "plans": engine.pop("plans")}
    engine.update(
        batch_size={**sizes, **engine.pop("policy")},
        coefficient=progress.pop("coefficient"),
        progress=progress,
        descent={**engine["descent"], "stages": None, "from_macs": None},
    )
    return {
        **state,
        "engine": engine,
        "architecture": architecture,
        # It had one entry for each class, which the last callback of that class wrote.
        "callbacks": {name: [entry] for name, entry in state["callbacks"].items()},
        # Its optimizer's slots kept the order that the layers had before any branch went.
        "slots_in_dense_order": True,
    }


def stages_of_version_1(timeline: Timeline, has_interval: bool, may_stop_early: bool) -> list[Any]:
    """It didn't store them. Without an `interval` there were four, in a fifth of the run."""
    if not has_interval and timeline.stage_count:
        length = 0.05 * (timeline.end - timeline.begin)
        length = min(length, 1.0) if may_stop_early else length
        timeline = replace(timeline, stage_count=4, stage_length=length, watch_share=1 / 3)
    return list(map(astuple, timeline.stages_from(timeline.start)))
