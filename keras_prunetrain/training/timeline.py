"""When things happen in a run. Positions are in epochs, and may be fractions."""

import math
from dataclasses import dataclass

from keras_prunetrain.training.settings import Settings

STAGES = 4
# The budget is reached after this share of the run, or the second if `interval` is given.
DESCENT_SHARE = 0.2
LATEST_SHARE = 0.5
# The first part of each stage only watches the gradients; the rest fades what was chosen.
WATCH_SHARE = 1 / 3
# The paper's CIFAR runs have 18 intervals, and so have its ImageNet runs.
CHECKS = 18


@dataclass(frozen=True)
class Stage:
    """One move towards the budget."""

    start: float
    choose: float
    end: float


@dataclass(frozen=True)
class Timeline:
    """The penalty acts from `start` to `end`; dead channels are looked for each `interval`."""

    start: float
    end: float
    interval: float
    single_rebuild: float | None
    stages: tuple[Stage, ...]

    @classmethod
    def plan(
        cls,
        settings: Settings,
        first_epoch: int,
        epochs: int,
        length_known: bool = True,
        may_stop_early: bool = False,
    ) -> "Timeline":
        start, end = first_epoch + settings.dense_epochs, epochs - settings.finetune_epochs
        if start >= end:
            raise ValueError(
                "No epoch is left for pruning. Raise `epochs`, or lower `dense_epochs` or "
                f"`finetune_epochs`. Received: {epochs - first_epoch} epochs, dense_epochs="
                f"{settings.dense_epochs}, finetune_epochs={settings.finetune_epochs}"
            )
        single = settings.prune_epoch
        if single is not None and not start < single <= end:
            raise ValueError(
                f"`prune_epoch` must be from {start + 1} to {end} in this run. Received: {single}"
            )
        deadline = end if single is None else single
        # Fractions of an epoch mean nothing until one epoch has shown how long they are.
        begin = start + (not length_known and start == first_epoch and deadline - start > 1)
        span = end - begin
        if settings.interval is None:
            count, length = STAGES, DESCENT_SHARE * span / STAGES
            if may_stop_early:  # `epochs` is then only a ceiling, often a far one.
                length = min(length, 1.0)
        else:
            length = min(settings.interval, LATEST_SHARE * span)
            count = min(STAGES, int(LATEST_SHARE * span / length + 0.5))
        length = min(length, (deadline - begin) / count)
        edges = [round(begin + i * length, 9) for i in range(count + 1)]
        stages = [
            Stage(a, a + WATCH_SHARE * (b - a), b) for a, b in zip(edges, edges[1:], strict=False)
        ]
        interval = settings.interval or max(1, round((end - start) / CHECKS))
        budgeted = settings.target_flops is not None
        return cls(start, end, interval, single, tuple(stages) if budgeted else ())

    def is_penalized(self, position: float) -> bool:
        return self.start <= position < self.end

    def check_is_due(self, before: float, after: float) -> bool:
        """Whether a look for dead channels falls in the step from `before` to `after`."""
        if self.single_rebuild is not None:
            return before < self.single_rebuild <= after
        if after <= self.start or before >= self.end:
            return False
        passed = [math.floor((p - self.start) / self.interval + 1e-9) for p in (before, after)]
        return after >= self.end or passed[1] > max(passed[0], 0)
