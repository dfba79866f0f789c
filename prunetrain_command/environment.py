"""What can be set only before TensorFlow is imported."""

import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager


def prefer_onednn() -> None:
    """Turns oneDNN on, unless the user has chosen.

    TensorFlow leaves it off on older x86 CPUs, though with our fast step it is faster there too.
    """
    if platform.machine() == "x86_64" and "tensorflow" not in sys.modules:
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")


@contextmanager
def quiet_startup() -> Iterator[None]:
    """Hides what is written to standard error in the block, unless the block fails.

    Some of TensorFlow's start-up lines come before it reads `TF_CPP_MIN_LOG_LEVEL`.
    """
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ["KERAS_BACKEND"] = "tensorflow"
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as captured:
        os.dup2(captured.fileno(), 2)
        try:
            yield
        except ImportError:
            captured.seek(0)
            os.write(saved, captured.read())
            raise
        finally:
            sys.stderr.flush()
            os.dup2(saved, 2)
            os.close(saved)
