"""Looking at an epoch's first batches before they are trained on."""

from abc import ABC, abstractmethod
from collections import deque
from itertools import islice
from typing import Any

# The most batches that are read to learn their size, and the most bytes for any other purpose.
LOOKAHEAD = 8
LOOKAHEAD_BYTES = 2**30
# The most batches that are read early only because they are small.
SPARE_BATCHES = 1024


class Lookahead(ABC):
    """The base of each backend's `Feed`. What it reads early is served later, in its turn."""

    def __init__(self) -> None:
        # Batches that this call of the train function is to serve, and those for later calls.
        self._waiting: deque[Any] = deque()
        self._ahead: deque[Any] = deque()

    @abstractmethod
    def _begin(self) -> None:
        """Starts the present call's count afresh, with what `_release` gives it."""

    @abstractmethod
    def _read_one(self) -> bool:
        """Adds the iterator's next batch to `_ahead`. Returns whether there was one."""

    @abstractmethod
    def _parts_of(self, batch: Any) -> list[Any]:
        """Its data, by replica."""

    @abstractmethod
    def _measure(self, batch: Any) -> tuple[int, int]:
        """Its examples and its bytes."""

    @property
    def _is_static(self) -> bool:
        """Whether all batches are known to have one size."""
        return False

    def _release(self, quota: int) -> int:
        """Gives the present call up to `quota` batches that were read early. Returns how many."""
        count = min(quota, len(self._ahead))
        self._waiting.extend(self._ahead.popleft() for _ in range(count))
        return count

    def read_ahead(self, steps: int | None, at_least: int = 0) -> tuple[Any, int, int | None]:
        """One replica's data, the batch size, and the epoch's `steps`, from its first batches.

        Shuffled data may begin with its short batch, so it reads up to the second one of the
        largest size, and `at_least` as many as memory allows.
        """
        sizes: list[int] = []
        held, has_ended = 0, False
        while len(sizes) != steps:
            is_known = bool(sizes) and (self._is_static or sizes.count(max(sizes)) > 1)
            is_enough = len(sizes) >= at_least or held > LOOKAHEAD_BYTES
            if is_enough and (is_known or len(sizes) >= LOOKAHEAD):
                break
            if has_ended := not self._read_one():
                break
            size, weight = self._measure(self._ahead[-1])
            sizes.append(size)
            held += weight
        if not sizes:
            raise StopIteration
        example = self._parts_of(self._ahead[sizes.index(max(sizes))])[0]
        self._begin()
        return example, max(sizes), len(sizes) if has_ended else steps

    def preview(self, examples: int, steps: int | None, spare_bytes: int) -> tuple[list[Any], bool]:
        """The data of the epoch's first `examples`, by batch and replica; and whether that is all.

        It stops where memory demands, and reads further while all is within `spare_bytes`. Call it
        before any batch has been taken.
        """
        self._ahead.extendleft(reversed(self._waiting))
        self._waiting.clear()
        count, held, has_ended = 0, 0, False
        while held <= LOOKAHEAD_BYTES and count != steps:
            if examples <= 0 and (held >= spare_bytes or count >= SPARE_BATCHES):
                break
            if has_ended := count == len(self._ahead) and not self._read_one():
                break
            size, weight = self._measure(self._ahead[count])
            count, examples, held = count + 1, examples - size, held + weight
        parts = [data for batch in islice(self._ahead, count) for data in self._parts_of(batch)]
        self._begin()
        return parts, has_ended or count == steps
