"""Replacing a function of a class or a module for one thread alone."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
# By owner and name: the stock function, and each thread's replacements, the latest last.
_replaced: dict[tuple[Any, str], tuple[Any, dict[int, list[Any]]]] = {}


@contextmanager
def in_this_thread(owner: Any, name: str, replacement: Callable[..., Any]) -> Iterator[None]:
    """Other threads go on calling the stock function, which is back once the last block ends."""
    key, thread = (owner, name), threading.get_ident()
    with _lock:
        stock, threads = _replaced.setdefault(key, (vars(owner)[name], {}))

        @functools.wraps(stock)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            return threads.get(threading.get_ident(), [stock])[-1](*args, **kwargs)

        if not threads:
            setattr(owner, name, dispatch)
        threads.setdefault(thread, []).append(replacement)
    try:
        yield
    finally:
        with _lock:
            threads[thread].pop()
            if not threads[thread]:
                del threads[thread]
            if not threads:
                setattr(owner, name, _replaced.pop(key)[0])
