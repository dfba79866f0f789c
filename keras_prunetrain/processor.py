"""What this machine's CPU can do."""

from functools import cache
from pathlib import Path


@cache
def cpu_features() -> frozenset[str]:
    """Linux's names for them, such as `avx512f`, among other words. Empty on other systems."""
    info = Path("/proc/cpuinfo")
    return frozenset(info.read_text().split()) if info.exists() else frozenset()
