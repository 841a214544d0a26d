"""Read a column of numbers or dates, as an order of the rows or as seconds."""

import contextlib
import datetime
import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxsketch.data._errors import quote
from jaxsketch.data._raw import Raw

# Formats of dates, in which a blank stands for any run of separators.
_DAYS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%y %m %d", "%d %m %y", "%m %d %y", "%m %Y"),
    *("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_REMEDY = "Write all times as numbers, or all as in 2024-01-31 12:00."


def as_dates(cells: pd.Series) -> list[pd.Series]:
    """The dates under each format that the first cell could have, with NaT where one fails."""
    if cells[0][:4].isdecimal() and cells[0][4:5] == "-":
        return [pd.to_datetime(cells, errors="coerce", format="ISO8601", utc=True)]
    formats = ["".join(parts) for parts in itertools.product(_DAYS, _CLOCKS)]
    if cells[:100].str.fullmatch(r"\d{4}(19|20)\d\d").all():
        formats += ["%d%m%Y", "%m%d%Y"]
    if cells[:100].str.fullmatch(r"\d\d\.\d\d").all():  # A leap year has every day.
        cells += ".2000"
    first = _spaced(cells[:1])[0]
    return [
        pd.to_datetime(_spaced(cells), errors="coerce", format=own)
        for own in formats
        if _fits(first, own)
    ]


def _spaced(cells: pd.Series) -> pd.Series:
    return cells.str.replace(r"[./,\s-]+", " ", regex=True).str.strip()


def _fits(cell: str, format: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(datetime.datetime.strptime(cell, format))
    return False


def read_ranks(raw: Raw, column: int, rows: Any = slice(None)) -> np.ndarray | None:
    """The rank in time of each of these rows, or None if all their cells are empty."""
    cells = pd.Series(raw.strings(column)[rows])
    if (cells == "").all():
        return None
    readings = [pd.to_numeric(cells, errors="coerce"), *as_dates(cells)]
    return _only_reading(raw, column, rows, [times.rank().to_numpy() for times in readings])


def read_seconds(raw: Raw, column: int, rows: Any = slice(None)) -> np.ndarray:
    """Read times as seconds. A date with no zone is in UTC, and a Unix time may have any unit."""
    cells, epoch = pd.Series(raw.strings(column)[rows]), pd.Timestamp(0, tz="UTC")
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(float)
    if not np.isnan(numbers).any():
        return numbers / next((u for u in (1e3, 1e6, 1e9) if 1e9 < numbers[0] / u < 2.5e9), 1)
    spans = (pd.to_datetime(dates, utc=True) - epoch for dates in as_dates(cells))
    return _only_reading(
        raw, column, rows, [numbers, *(s.dt.total_seconds().to_numpy() for s in spans)]
    )


def _only_reading(raw: Raw, column: int, rows: Any, readings: list[np.ndarray]) -> np.ndarray:
    """Of several ways to read the times, the one that fits all rows. None, or two, is an error."""
    if whole := [times for times in readings if not np.isnan(times).any()]:
        if not (differ := np.ptp(whole, axis=0) > 0).any():
            return whole[0]
        first, problem = int(differ.argmax()), "can be read in two ways"
    else:
        first, problem = max(int(np.isnan(times).argmax()) for times in readings), "is not a time"
    row = np.arange(len(raw.lines))[rows][first]
    raise raw.cell_error(row, column, f"{quote(raw.strings(column)[row])} {problem}. {_REMEDY}")
