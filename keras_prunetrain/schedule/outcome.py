"""Explaining a run that removed less than the user expected."""

from keras_prunetrain.graph.analysis import frozen_channels
from keras_prunetrain.schedule.pruner import Pruner


def shortfall(pruner: Pruner, position: float) -> str | None:
    """Why a finished run removed nothing or missed its budget, and what to change."""
    settings = pruner.settings
    if not settings.prunes or pruner.halted or settings.target_flops == 1:
        return None
    if position < pruner.timeline.end and pruner.flops_ratio > pruner.target:
        return (
            f"Training ended at epoch {position:.3g}, with "
            f"{pruner.flops_ratio:.3f} of the FLOPs left and the budget not yet reached. Cutting "
            "the rest untrained would have spoilt the model. Pass a shorter `interval`, or train "
            "for longer."
        )
    if pruner.cost.params < pruner.dense.params:
        return None
    if pruner.flops_ratio > pruner.target:
        return None  # The dense weights were put back too late, which has had its own warning.
    if (pruner.graph.pinned | frozen_channels(pruner.graph)).all():
        return (
            "Nothing was removed: every channel is protected or frozen. `analyze(model)` shows "
            "why; `register_rule` lets channels through a layer of your own."
        )
    if settings.target_flops is None:
        return (
            f"Nothing was removed: no channel's weights fell under {settings.threshold:g}. The "
            "paper's penalty alone needs tens of thousands of steps. Set `target_flops`, or "
            "train for longer with a higher `penalty_ratio`."
        )
    return (
        f"Nothing was removed: no free layer is wider than round_to={settings.round_to}. "
        "Lower `round_to`."
    )
