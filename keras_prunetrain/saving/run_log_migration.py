"""Bringing a run log of an earlier version up to the present one."""

import re

_OWN_DATA = ("Folder ", "File ")
_SIZES = re.compile(
    r": ([\d,]+ training and [\d,]+ held-out images) \(.*?\), ([\d,]+ classes, \d+x\d+x\d+)", re.S
)


def from_version_1(log: dict) -> dict:
    """It held photos of the worst mistakes, and described the user's data by paths and names."""
    log = {**log, "version": 2}
    if (log["dataset"] or "").startswith(_OWN_DATA):
        sizes = _SIZES.search(log["dataset"])
        log["dataset"] = f"Own data: {sizes[1]}, {sizes[2]}" if sizes else "Own data"
    if evaluation := log.get("evaluation"):
        log["evaluation"] = {name: evaluation[name] for name in ("data", "classes", "confusion")}
    return log
