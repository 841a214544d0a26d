"""The memory that a sweep's data and results need on the host, counted before they are made."""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxsketch._core import _memory
from jaxsketch._core._checks import TooLargeError, format_bytes

_COPIES = 3  # The results, and the temporaries of their file or their report.
_BYTES_A_RUN = 600  # Its totals, and its entries in the plan.
_BYTES_A_CONFIG = 5000
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


class Size(NamedTuple):
    """The dimensions of a sweep's results, and the bytes of its data."""

    configs: int
    seeds: int = 1
    rounds: int = 1  # Those that are kept.
    curves: int = 2
    data_bytes: int = 0

    def check(self, memory: float | str | None) -> int:
        """Return the bytes that are left for running chunks, or refuse a sweep that cannot fit."""
        runs = self.configs * self.seeds
        curves = 8 * self.rounds * (runs * self.curves + 1)
        rest = runs * _BYTES_A_RUN + self.configs * _BYTES_A_CONFIG
        results, allowed = _COPIES * curves + rest, _host_memory(memory)
        needed = results + self.data_bytes
        if needed > allowed:
            raise TooLargeError(
                f"The results need {format_bytes(results)} with their report ({self.configs:,} "
                f"configurations × {self.seeds:,} seeds × {self.rounds:,} kept rounds), and the "
                f"data {format_bytes(self.data_bytes)}. So the sweep needs {needed:,} bytes, and "
                f"there are {format_bytes(allowed)}. Use fewer seeds or configurations, keep fewer "
                "rounds with --points, or allow more with --memory.",
                needed,
            )
        return allowed - self.data_bytes - curves - rest  # The report comes after the chunks.


def check_count(configs: int) -> None:
    Size(configs).check(None)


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
