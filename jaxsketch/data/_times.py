"""Read a column of numbers or dates, as an order of the rows or as seconds."""

import contextlib
import datetime
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxsketch.data._errors import DataError, quote
from jaxsketch.data._ids import read_ids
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


def read_times(raw: Raw, column: int, rows: pd.Index, need: str) -> np.ndarray | None:
    """The rank of each row in time, or None if all cells are empty. Errors cite `need`."""
    cells = pd.Series(read_ids(raw, column)[rows])
    if (cells == "").all():
        return None
    readings = [pd.to_numeric(cells, errors="coerce"), *as_dates(cells)]
    orders = [times.rank().to_numpy() for times in readings if times.notna().all()]
    if not orders:
        first = max(int(times.isna().argmax()) for times in readings)
        raise raw.cell_error(rows[first], column, f"{quote(cells[first])} {need}. {_REMEDY}")
    if (differ := np.ptp(orders, axis=0) > 0).any():
        first = int(differ.argmax())
        problem = "can be read in two ways, which order the rows differently."
        raise raw.cell_error(rows[first], column, f"{quote(cells[first])} {problem} {_REMEDY}")
    return orders[0]


def read_seconds(given: np.ndarray, error: Callable[[int, str], DataError]) -> np.ndarray:
    """Read times as seconds. A date with no zone is in UTC, and a Unix time may have any unit."""
    cells, epoch = pd.Series(given), pd.Timestamp(0, tz="UTC")
    readings = [pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(float)]
    if not np.isnan(readings[0]).any():
        units = (unit for unit in (1e3, 1e6, 1e9) if 1e9 < readings[0][0] / unit < 2.5e9)
        return readings[0] / next(units, 1)
    for dates in as_dates(cells):
        readings.append((pd.to_datetime(dates, utc=True) - epoch).dt.total_seconds().to_numpy())
    if not (whole := [times for times in readings if not np.isnan(times).any()]):
        first = max(int(np.isnan(times).argmax()) for times in readings)
        raise error(first, f"{quote(cells[first])} is not a time. {_REMEDY}")
    if (differ := np.ptp(whole, axis=0) > 0).any():
        first = int(differ.argmax())
        raise error(first, f"{quote(cells[first])} can be read in two ways. {_REMEDY}")
    return whole[0]
