"""Choosing TensorFlow's CPU kernels, which is possible only before it is imported."""

import os
import platform
import sys


def prefer_onednn() -> None:
    """Turns oneDNN on, unless the user has chosen.

    TensorFlow leaves it off on older x86 CPUs, though with our fast step it is faster there too.
    """
    if platform.machine() == "x86_64" and "tensorflow" not in sys.modules:
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
