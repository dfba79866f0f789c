"""Where a `fit` is in its data."""

import math
from dataclasses import dataclass


@dataclass
class Progress:
    """The host's view, as of the last time that the device's count was read.

    Attributes:
        epoch: The epoch that is running.
        epoch_examples: The length of an epoch, once it is known or assumed.
        position: Epochs done, with the fraction of this one.
        batches: Incoming batches so far in this epoch.
        examples: Examples trained on so far in this epoch.
        schedule_lag: Steps by which learning-rate schedules are behind the data.
        last_uncut: The latest epoch with a step from before the cut, if there was one.
    """

    epoch: int
    epoch_examples: float | None
    position: float
    batches: int = 0
    examples: int = 0
    schedule_lag: int = 0
    last_uncut: int | None = None

    def reached(self) -> float:
        """The position by the examples counted. Only its real end completes an epoch."""
        if not self.epoch_examples:
            return self.position
        return self.epoch + min(self.examples / self.epoch_examples, 1 - 1e-6)

    def examples_at(self, position: float) -> float:
        """The count of this epoch's examples at `position`, which may lie beyond the epoch."""
        return (position - self.epoch) * self.epoch_examples if self.epoch_examples else math.inf

    def catch_up(self) -> float:
        """Moves `position` up to the examples seen, without a decision, and returns it."""
        self.position = max(self.position, self.reached())
        return self.position

    def next_epoch(self) -> None:
        self.epoch += 1
        self.batches = self.examples = 0
