"""Turning Ctrl-C and SIGTERM into a request to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred_signals(request_stop: Callable[[], None]) -> Iterator[list[int]]:
    """Yields the list of signals received. A second signal has its usual effect at once."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    previous = {number: signal.getsignal(number) or signal.SIG_DFL for number in numbers}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def handle(number: int, frame: Any) -> None:
        received.append(number)
        restore()
        request_stop()

    for number in numbers:
        signal.signal(number, handle)
    try:
        yield received
    finally:
        restore()


def exit_for(received: list[int]) -> BaseException:
    """What to raise once the run is saved. A worker that got no signal leaves as for SIGTERM."""
    return KeyboardInterrupt() if signal.SIGINT in received else SystemExit(128 + signal.SIGTERM)
