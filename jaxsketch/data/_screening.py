"""Tests for columns that would mislead a model: row numbers, clock times, ids and outliers."""

import re

import numpy as np

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|row|key|no|nr|unnamed)([\W_]|$))|[a-z]I[dD]$")
_TIME_WORDS = (
    "t|ts|time|timestamp|date|datetime|day|clock|epoch|elapsed|seconds|when|created|step|uptime"
)
_TIME_NAME = re.compile(rf"(?i:(^|[\W_])({_TIME_WORDS})([\W_]|$))|[a-z](Time|Date|At$)|_at$")
PERSON = "(?:user|customer|visitor|member|subscriber|patient|player|person)"
USER_ID = rf"(?:(?:{PERSON}|usr|cust|client|account)[ _=-]?(?:id|key|hash|uuid|no|number)|uid)"
# Dates as numbers: a spreadsheet's days since 1900, 20240131, and 20240131120000.
_DATES = ((4e4, 5e4), (19e6, 21e6), (19e12, 21e12))

ENOUGH_ROWS = 20  # In fewer rows, a pattern may be an accident.
MANY_ROWS = 100
_LONGEST_CYCLE = 366  # The hour and the day of the year also count up, but are real features.
FEW_CATEGORIES = 20  # Up to this many distinct values are plausible as categories in any table.
_ROWS_TO_LEARN = 10  # The rows that a category needs to keep a feature of its own.
_TWO_MONTHS = 60 * 86400
_TAIL = 0.05
_FAR = 50  # Values this many interquartile ranges from the median are ignored by `usual_range`.


def is_monotonic(values: np.ndarray) -> bool:
    """Whether the values only rise or only fall. Close neighbours may be out of order."""
    lag = max(1, len(values) // 20)
    steps = values[lag:] - values[:-lag]
    fewer, more = sorted([np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)])
    return len(values) >= ENOUGH_ROWS and bool(100 * fewer < more)


def is_clock(name: str, values: np.ndarray) -> bool:
    """Whether a column tells when each row was written.

    Being monotonic is not enough, since a table may be sorted by a real feature.
    """
    if len(values) < ENOUGH_ROWS:
        return False
    for unit in (1, 1e3, 1e6, 1e9):  # Unix times, from seconds to nanoseconds.
        if 1e9 < values[0] / unit < 2.5e9 and values.min() > 1e9 * unit:
            return is_monotonic(values) or bool(0 < np.ptp(values) < _TWO_MONTHS * unit)
    is_date = any(low < values[0] < high and low < values[-1] < high for low, high in _DATES)
    return (is_date or _TIME_NAME.search(name) is not None) and is_monotonic(values)


def is_row_number(name: str, values: np.ndarray) -> bool:
    """Whether a column numbers the rows. Such numbers can leak the label, even if shuffled."""
    has_name = _ID_NAME.search(name) is not None
    if len(values) < ENOUGH_ROWS or not (has_name or len(set(values[:ENOUGH_ROWS])) == ENOUGH_ROWS):
        return False
    if np.any(values % 1):
        return False
    distinct = len(np.unique(values))
    if distinct < len(values):  # A count may start again where files were joined, or repeat.
        is_count = np.mean(abs(np.diff(values)) == 1) > 0.9 and distinct > _LONGEST_CYCLE
        return bool(is_count or (has_name and 4 * distinct > len(values) and is_monotonic(values)))
    gaps = 1 if len(values) < MANY_ROWS else 10 if is_monotonic(values) else 1.1
    return has_name or bool(np.ptp(values) < gaps * len(values))


def nearly_all_differ(codes: np.ndarray) -> bool:
    present = codes[~np.isnan(codes)]
    return len(present) >= ENOUGH_ROWS and len(np.unique(present)) > 0.9 * len(present)


def user_note(name: str, is_feature: bool) -> str:
    remark = "" if is_feature else " The ids are not a feature; --feature makes them one."
    return f"The rows of one user in {name} are one sample.{remark}"


def counter_note(names: str) -> str:
    return (
        f"Left out {names}: a row number or a clock time, which says nothing of later rows."
        " --feature keeps such a column."
    )


def rare_categories(counts: np.ndarray) -> np.ndarray:
    """A mask of the categories with too few rows. Columns with few categories have none."""
    rare = counts < _ROWS_TO_LEARN
    if np.count_nonzero(counts) <= FEW_CATEGORIES or np.count_nonzero(counts[rare]) < 2:
        return np.zeros(len(counts), bool)
    if counts[rare].sum() > counts.sum() / 2:  # Then the values are ids that recur by chance.
        rare = counts < max(2 * _ROWS_TO_LEARN, counts.sum() / 100)
    return rare


def usual_range(values: np.ndarray) -> tuple[float, float]:
    """The range of the middle 90% of the values, widened by its own length on both sides.

    Values equal to the median are ignored, so that a mostly zero column keeps its other values.
    """
    median = np.quantile(values, 0.5, method="nearest")
    if not len(others := values[values != median]):
        return -np.inf, np.inf
    quartiles = np.append(np.quantile(others, [0.25, 0.75], method="nearest"), median)
    others = others[abs(others - median) <= _FAR * np.ptp(quartiles)]
    low, high = np.quantile(others, [_TAIL, 1 - _TAIL], method="nearest")
    low, high = float(min(low, median)), float(max(high, median))
    return low - (high - low), high + (high - low)
