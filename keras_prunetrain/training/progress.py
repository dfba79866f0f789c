"""Where a run is, in its data and in its batch sizes."""

import math
from dataclasses import dataclass


@dataclass
class Progress:
    """The part of a run's state that changes at every step.

    Attributes:
        epoch: The epoch that is running.
        sizes: Each batch size so far, the present one last.
        next_size: The batch size to move to when that is possible.
        incoming_size: The size of the batches that the data delivers.
        epoch_examples: The length of an epoch, once it is known or assumed.
        position: Epochs done, with the fraction of this one.
        batches: Incoming batches so far in this epoch.
        examples: Examples trained on so far in this epoch.
        schedule_lag: Steps by which learning-rate schedules are behind the data.
        coefficient: The penalty's coefficient, after the first step.
    """

    epoch: int
    sizes: list[int]
    next_size: int
    incoming_size: int
    epoch_examples: float | None
    position: float
    batches: int = 0
    examples: int = 0
    schedule_lag: int = 0
    coefficient: float | None = None

    def grow(self) -> None:
        if self.next_size > self.sizes[-1]:
            self.sizes.append(self.next_size)

    def count(self, examples: int, cycle: int) -> int:
        """Counts a step. Returns how many more steps the starting batch size would have taken.

        They are paid out in multiples of `cycle`, so that gradient accumulation stays in phase.
        """
        before, self.examples = self.examples, self.examples + examples
        if len(self.sizes) > 1:
            base = self.sizes[0]
            self.schedule_lag += math.ceil(self.examples / base) - math.ceil(before / base) - 1
        due = max(0, self.schedule_lag // cycle * cycle)
        self.schedule_lag -= due
        return due

    def reached(self) -> float:
        """The position by the examples counted. Only its real end completes an epoch."""
        if not self.epoch_examples:
            return self.position
        return self.epoch + min(self.examples / self.epoch_examples, 1 - 1e-6)

    def next_epoch(self) -> None:
        self.epoch += 1
        self.batches = self.examples = 0
        self.grow()
