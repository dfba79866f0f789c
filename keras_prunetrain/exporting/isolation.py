"""Calls in a process of their own, so that a converter's crash is an error like any other."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

# The process holds a whole TensorFlow. It ends after this many idle seconds.
IDLE_SECONDS = 60
_PROGRAM = """
import os
pipe = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
from keras_prunetrain.exporting.isolation import _serve
_serve(pipe)
"""

Result = TypeVar("Result")


class _Worker:
    def __init__(self) -> None:
        self._lock, self._calls = threading.RLock(), 0
        self._process: Any = None

    def start(self) -> None:
        """It takes seconds to get ready, in which the caller can go on."""
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                paths = os.pathsep.join(map(os.path.abspath, sys.path))
                own = {
                    "PYTHONPATH": paths,
                    "CUDA_VISIBLE_DEVICES": "",
                    "KERAS_BACKEND": "tensorflow",
                }
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _PROGRAM],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | own,
                )

    def __call__(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function` is a module's own, and paths are absolute. A failure is a `ValueError`."""
        with self._lock:
            self.start()
            process, self._calls = self._process, self._calls + 1
            try:
                pickle.dump((function, arguments), process.stdin)
                process.stdin.flush()
                result, error = pickle.load(process.stdout)
            except BaseException as cause:
                self._stop(self._calls)
                if isinstance(cause, EOFError | BrokenPipeError | pickle.UnpicklingError):
                    raise ValueError("the converter or the runtime crashed") from None
                raise
            timer = threading.Timer(IDLE_SECONDS, self._stop, [self._calls])
            timer.daemon = True
            timer.start()
        if error is not None:
            raise error
        return result

    def _stop(self, calls: int) -> None:
        with self._lock:
            if calls == self._calls and (process := self._process) is not None:
                self._process = None
                with suppress(BrokenPipeError), process:
                    process.kill()


isolated = _Worker()


def _serve(pipe: Any) -> None:
    with suppress(EOFError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer: Any = function(*arguments), None
            except OSError as error:
                answer = None, error
            except Exception as error:
                answer = None, ValueError(str(error) or type(error).__name__)
            pickle.dump(answer, pipe)
            pipe.flush()
            del arguments, answer
