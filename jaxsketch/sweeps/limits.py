"""The memory that a sweep's data and results need on the host, counted before they are made."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

from jaxsketch._core import _memory
from jaxsketch._core._checks import TooLargeError, format_bytes

_COPIES = 3  # The results, and the temporaries of their file or their report.
_BYTES_A_RUN = 600  # A run's totals, and its entries in the plan.
_BYTES_A_CONFIG = 5000
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def check(
    configs: int,
    seeds: int = 1,
    rounds: int = 1,
    curves: int = 2,
    data_bytes: int = 0,
    memory: float | str | None = None,
) -> int:
    """Refuse results of these sizes if they cannot fit. Returns the bytes left for chunks."""
    runs, allowed = configs * seeds, _host_memory(memory)
    in_curves = 8 * rounds * (runs * curves + 1)
    rest = runs * _BYTES_A_RUN + configs * _BYTES_A_CONFIG
    if (needed := _COPIES * in_curves + rest + data_bytes) > allowed:
        raise TooLargeError(
            f"The results need {format_bytes(needed - data_bytes)} with their report ({configs:,} "
            f"configurations × {seeds:,} seeds × {rounds:,} kept rounds), and the data "
            f"{format_bytes(data_bytes)}. So the sweep needs {needed:,} bytes, and there are "
            f"{format_bytes(allowed)}. Use fewer seeds or configurations, keep fewer rounds with "
            "--points, or allow more with --memory.",
            needed,
        )
    return allowed - data_bytes - in_curves - rest  # The copies are made after the chunks end.


def _host_memory(memory: float | str | None) -> int:
    """The bytes that a sweep may use. `memory` is a number, or text such as "2GB" or "512MiB"."""
    usable = _memory.usable(_memory.limit().size)
    if memory is None:
        return usable
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *([kmgt]i?)?b?", str(memory).strip().lower())
    if not match or not float(match[1]):
        raise ValueError(f"memory must be a size such as 2GB or 500MB, got {memory!r}.")
    return min(usable, int(float(match[1]) * _UNITS[match[2] or ""]))


def listed(name: str, values: Iterable[Any]) -> list[Any]:
    """List the values of an axis, unless they are too many. They may even be endless."""
    most = _host_memory(None) // _BYTES_A_CONFIG
    values = values.tolist() if hasattr(values, "tolist") else values
    found = list(itertools.islice(values, most + 1))
    if len(found) > most:
        raise TooLargeError(
            f"{name} has more than {most:,} values, whose results cannot fit in memory. Use fewer.",
            _BYTES_A_CONFIG * len(found),
        )
    return found
