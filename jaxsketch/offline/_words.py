"""Formats numbers and names for sentences."""

import math
from collections.abc import Sequence
from typing import Any

_MOST_LISTED = 5


def counted(count: float, noun: str) -> str:
    shown = f"{count:,.0f}" if count >= 9.95 else f"{count:.2g}"
    return f"{shown} {noun}{'' if shown == '1' else 's'}"


def rounded(value: float, spread: float, sign: str = "") -> str:
    """Format `value` to the second significant digit of `spread`."""
    if not 0 < spread < math.inf:
        return f"{value:{sign}.3g}"
    return f"{value:{sign}z,.{max(0, 1 - math.floor(math.log10(spread)))}f}"


def listed(names: Sequence[Any]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(str, names[:_MOST_LISTED])) + more
