"""Budgets as people write them: a share, a size such as "2MB", or a time such as "5ms"."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

_BYTES = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "\N{GREEK SMALL LETTER MU}s": 1e-6}
_SHARE = 'a share of the dense model\'s, above 0 and at most 1, such as 0.25 or "25%"'


@dataclass(frozen=True)
class Amount:
    """Bytes or seconds, or else a share of the dense model's."""

    value: float
    is_share: bool

    def of(self, whole: float) -> float:
        return self.value * whole if self.is_share else self.value


def _parse(given: Any, units: dict[str, float]) -> Amount | None:
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        return Amount(float(given), True)
    pattern = r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)\s*"
    match = re.fullmatch(pattern, given.casefold()) if isinstance(given, str) else None
    factors = {"": 1, "%": 0.01, **units}
    if match is None or match[2] not in factors:
        return None
    return Amount(float(match[1]) * factors[match[2]], match[2] not in units)


def _budget(name: str, given: Any, units: dict[str, float], other_form: str) -> Amount:
    amount = _parse(given, units)
    if amount is None or not 0 < amount.value <= (1 if amount.is_share else 1e18):
        raise ValueError(f"`{name}` must be {_SHARE}; or {other_form}. Received: {given!r}")
    return amount


def parse_size(given: Any) -> Amount:
    form = 'a size in B, kB, MB, GB, KiB, MiB or GiB, such as "2MB"'
    return _budget("target_size", given, _BYTES, form)


def parse_latency(given: Any) -> Amount:
    return _budget("target_latency", given, _SECONDS, 'a time in s, ms or us, such as "5ms"')


def parse_drop(given: Any) -> float:
    amount = _parse(given, {})
    if amount is None or not 0 <= amount.value < 1:
        raise ValueError(
            "`max_drop` must be a number from 0 to under 1, in the metric's own unit: for one "
            f'point of accuracy, 0.01 or "1%". Received: {given!r}'
        )
    return amount.value
