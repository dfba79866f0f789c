"""Writes to other people's objects that can be taken back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_MISSING = object()
_WHOLE = slice(None)


class Journal:
    """Makes writes, unseen by Keras's tracking, and remembers what they replaced."""

    def __init__(self) -> None:
        self._writes: list[tuple[Any, Any, Any]] = []

    def set(self, target: Any, /, **attributes: Any) -> None:
        for name, value in attributes.items():
            self._write(vars(target), name, value)

    def fill(self, items: list[Any], values: Sequence[Any]) -> None:
        """Replaces the contents of a list that others hold too."""
        self._write(items, _WHOLE, list(values))

    def absorb(self, other: "Journal") -> None:
        """From now on, undoing this journal also undoes what `other` has done so far."""
        self._writes += other._writes

    def revert(self, other: "Journal") -> None:
        """Takes back the writes of `other`, as writes of this journal."""
        for container, key, before in other._writes[::-1]:
            self._write(container, key, before)

    def undo(self) -> None:
        Journal().revert(self)
        self._writes = []

    def _write(self, container: Any, key: Any, value: Any) -> None:
        before = container[key] if key is _WHOLE else container.get(key, _MISSING)
        self._writes.append((container, key, before))
        if value is _MISSING:
            container.pop(key, None)
        else:
            container[key] = value


@contextmanager
def overridden(target: Any, /, **attributes: Any) -> Iterator[None]:
    """Replaces attributes of one object for the length of a block."""
    if missing := [name for name in attributes if not hasattr(target, name)]:
        # After a rename in a library, the replacement would silently do nothing.
        raise AttributeError(f"{type(target).__name__} has no {', '.join(missing)} to replace.")
    journal = Journal()
    journal.set(target, **attributes)
    try:
        yield
    finally:
        journal.undo()
