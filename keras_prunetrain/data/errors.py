"""The error for data that can't be used, and a helper for its messages."""

from collections.abc import Iterable


class DataError(ValueError):
    """The data or an option for it can't be used. The message names the cause and the fix."""


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Quotes the first few names and counts the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest or "none"
