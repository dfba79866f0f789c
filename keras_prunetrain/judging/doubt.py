"""Why a move isn't made."""

from collections.abc import Iterator
from contextlib import contextmanager


class Doubt(Exception):
    """Its message ends a sentence for the user that begins "..., as"."""


@contextmanager
def doubting(reason: str) -> Iterator[None]:
    """For a block that runs the user's code in a new way, where that may raise anything.

    The error's own text is left out, as it may hold a path, and the run log is for sharing.
    """
    try:
        yield
    except Doubt:
        raise
    except Exception as error:
        raise Doubt(f"{reason} ({type(error).__name__})") from error
