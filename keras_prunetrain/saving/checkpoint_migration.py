"""Bringing the state in a checkpoint of an earlier version up to the present one."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import astuple, replace
from functools import wraps
from typing import Any

import keras

from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.policy.timeline import Timeline
from keras_prunetrain.settings import OTHER_BUDGETS

# In the identity of a run of the command: the defaults it began under, where today's differ.
EARLIER_DEFAULTS = "earlier defaults"


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    for step in (_from_version_1, _from_version_2, _from_version_3)[state["version"] - 1 :]:
        state = step(state)
    return state


def _from_version_3(state: dict[str, Any]) -> dict[str, Any]:
    """Each move now has a state of its own, and the command's dense runs have a budget of 1."""
    engine, is_command = dict(state["engine"]), "--model" in state["identity"]
    # A run that names none of these budgets had none, and can't go on with one.
    prefixes = ("", "--") if is_command else ("",)
    unset = dict.fromkeys(prefix + name for prefix in prefixes for name in OTHER_BUDGETS)
    identity = {**unset, **state["identity"]}
    if is_command and identity.get("--method") == "dense":
        identity["target_flops"] = 1
        engine["descent"] = {
            **{"stages": [], "stages_done": 0, "from_macs": 0, "fading": None, "scores": None},
            "held": {"dropped": {}, "cuts": []},
        }
    is_pretrained = engine.get("descent", {}).get("is_pretrained", False)
    moves = {"front": is_pretrained, "limits": engine.pop("limits", {})}
    if latency := moves["limits"].get("target_latency"):
        # Its estimates had another unit. A choice that is still to come measures them again.
        moves["limits"] = {
            **moves["limits"],
            "target_latency": {**latency, "allowed": 1e30, "ends": []},
        }
    moves["momenta"] = 10 if is_pretrained or "rounds" in engine else None
    kept = {"max_drop": state["last_held"]} if state.get("last_held") else {}
    if kept:  # It stored nothing by which to tell the figure's standard error.
        figure = engine["recorder"]["log"]["before_cut"]
        moves["max_drop"] = {
            "name": figure["metric"],
            "value": figure["value"],
            "rises": None,
            "without": [],
        }
    return {**state, "identity": identity, "engine": {**engine, "moves": moves}, "kept": kept}


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """The identity of a run of the command now says which defaults it had."""
    # The run log within has none of the fields that changed in its own version 2.
    state["engine"]["recorder"]["log"]["version"] = 2
    identity = dict(state["identity"])
    if "--model" not in identity or "--initial_model" not in identity:
        return state
    earlier: dict[str, Any] = {}
    # The first release had only the paper's recipe, and in the second --lr_decay_epochs chose it.
    if identity.get("--recipe", "paper") == "paper" or identity.get("--lr_decay_epochs"):
        identity["--recipe"] = earlier["recipe"] = "paper"
    elif identity.get("--optimizer") == "sgd":  # Giving a rate, a momentum or a decay chose it.
        earlier["optimizer"] = "sgd"
    if identity.pop("the largest image size that is kept", None) is None:
        earlier["native_limit"] = None
    if identity["--initial_model"]:  # It trained at its own precision, whatever the flag said.
        identity["--precision"] = "auto"
    elif identity.get("--weights", "none") not in ("imagenet", "none"):
        # A file didn't get the layer that Keras adds to EfficientNet for ImageNet's weights.
        earlier["as_imagenet"] = False
    return {**state, "identity": {**identity, EARLIER_DEFAULTS: earlier}}


def building_as_then(
    earlier: dict[str, Any], name: str, weights: str
) -> AbstractContextManager[None]:
    """In the block, `keras.applications` builds the network that a run with `earlier` began on."""
    if earlier.get("as_imagenet", True):
        return nullcontext()
    make = getattr(keras.applications, name)
    from_file = wraps(make)(lambda **options: make(**options | {"weights": weights}))
    return overridden(keras.applications, **{name: from_file})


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
