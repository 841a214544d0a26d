"""The order in time of cells that hold numbers or dates."""

import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxsketch.data._errors import quote
from jaxsketch.data._ids import read_ids
from jaxsketch.data._raw import Raw

_DAY_AND_MONTH = r"\d\d?\.\d\d?"


def as_dates(cells: pd.Series) -> list[pd.Series]:
    """The dates under each format that the first cell could have, with NaT where one fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns where only one order of day and month fits.
        guesses = [guess_datetime_format(cells[0], dayfirst=first) for first in (True, False)]
    formats = [guess for guess in dict.fromkeys(guesses) if guess]
    if cells[0][:4].isdecimal():
        formats = ["ISO8601", *(own for own in formats if own.find("%m") < own.find("%d"))]
    return [pd.to_datetime(cells, errors="coerce", format=own, utc=True) for own in formats]


def read_times(raw: Raw, column: int, rows: pd.Index, need: str) -> np.ndarray | None:
    """The order of these rows in time, or None if none of them says."""
    cells = pd.Series(read_ids(raw, column)[rows])
    if (cells == "").all():
        return None
    readings = [pd.to_numeric(cells, errors="coerce")]
    if readings[0].isna().all():
        readings += as_dates(cells)
    elif cells.str.fullmatch(_DAY_AND_MONTH).all():
        readings.append(pd.to_datetime(cells + ".2000", errors="coerce", format="%d.%m.%Y"))
    orders = [times.rank().to_numpy() for times in readings if times.notna().all()]
    remedy = "Write all times as numbers, or all as in 2024-01-31 12:00."
    if not orders:
        first = max(int(times.isna().argmax()) for times in readings)
        raise raw.cell_error(rows[first], column, f"{quote(cells[first])} {need}. {remedy}")
    if (differ := orders[0] != orders[-1]).any():
        first = int(differ.argmax())
        problem = (
            f"{quote(cells[first])} can be read in two ways, which order the rows differently."
        )
        raise raw.cell_error(rows[first], column, f"{problem} {remedy}")
    return orders[0]
