"""When things happen in a run. Positions are in epochs, and may be fractions."""

import math
from dataclasses import dataclass
from itertools import pairwise

from keras_prunetrain.policy.constants import (
    CHECKS,
    CHOICE_SHARE,
    DESCENT_SHARE,
    EPOCHS_UNDER_A_CEILING,
    LATEST_SHARE,
    STAGES,
    WATCH_SHARE,
)
from keras_prunetrain.settings import Settings


@dataclass(frozen=True)
class Stage:
    """One move towards the budget: it scores from `start`, and fades from `choose` to `end`."""

    start: float
    choose: float
    end: float

    def left_to_fade(self, position: float) -> float:
        return min(1.0, max(0.0, self.end - position) / (self.end - self.choose))


@dataclass(frozen=True)
class Timeline:
    """The penalty acts from `start` to `end`; dead channels are looked for each `interval`.

    A descent has `stage_count` stages of `stage_length`, and begins no earlier than `begin`.
    Each watches the gradients for `watch_share` of its length.
    """

    start: float
    end: float
    interval: float
    single_rebuild: float | None
    begin: float
    stage_count: int
    stage_length: float
    watch_share: float = WATCH_SHARE

    @classmethod
    def plan(
        cls,
        settings: Settings,
        epochs: range,
        epochs_done: int = 0,
        length_known: bool = True,
        may_stop_early: bool = False,
    ) -> "Timeline":
        """`epochs_done` were trained by earlier calls of `fit`."""
        start = epochs.start + max(0, settings.dense_epochs - epochs_done)
        end, single = epochs.stop - settings.finetune_epochs, settings.prune_epoch
        if not epochs_done:
            _check(settings, epochs, start, end)
        elif start >= end:
            return cls(start, start, 1, None, start, 0, 0)
        elif single is not None and not start < single <= end:
            single = None
        deadline = end if single is None else single
        # Fractions of an epoch mean nothing until one epoch has shown how long they are.
        begin = start + (not length_known and start == epochs.start and deadline - start > 1)
        span = end - begin
        if settings.interval is None:
            count, length, watch = 1, DESCENT_SHARE * span, CHOICE_SHARE / DESCENT_SHARE
            length = min(length, EPOCHS_UNDER_A_CEILING) if may_stop_early else length
        else:
            length, watch = min(settings.interval, LATEST_SHARE * span), WATCH_SHARE
            count = min(STAGES, int(LATEST_SHARE * span / length + 0.5))
        interval = settings.interval or max(1, round((end - start) / CHECKS))
        return cls(start, end, interval, single, begin, count, length, watch)

    def stages_from(self, position: float) -> tuple[Stage, ...]:
        """The stages of a descent that begins at `position`, shortened if time is short."""
        begin, deadline = max(position, self.begin), self.single_rebuild or self.end
        if not self.stage_count or begin >= deadline:
            return ()
        length = min(self.stage_length, (deadline - begin) / self.stage_count)
        edges = [round(begin + i * length, 9) for i in range(self.stage_count + 1)]
        return tuple(Stage(a, a + self.watch_share * (b - a), b) for a, b in pairwise(edges))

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

    def next_check(self, position: float) -> float:
        """The position of the first such look after `position`."""
        if self.single_rebuild is not None or position >= self.end:
            return math.inf  # What is left falls on the end of an epoch.
        passed = max(0, math.floor((position - self.start) / self.interval + 1e-9))
        return self.start + (passed + 1) * self.interval


def _check(settings: Settings, epochs: range, start: int, end: int) -> None:
    if start >= end:
        raise ValueError(
            "No epoch is left for pruning. Raise `epochs`, or lower `dense_epochs` or "
            f"`finetune_epochs`. Received: {len(epochs)} epochs, dense_epochs="
            f"{settings.dense_epochs}, finetune_epochs={settings.finetune_epochs}"
        )
    if (single := settings.prune_epoch) is not None and not start < single <= end:
        raise ValueError(
            f"`prune_epoch` must be from {start + 1} to {end} in this run. Received: {single}"
        )
