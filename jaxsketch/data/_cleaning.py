"""The steps that clean a table's feature columns. Each one adds a note on what it changed.

A step takes the indices of the columns that it may change, in rising order.
"""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from jaxsketch.data import _categories, _numbers, _screening, _times
from jaxsketch.data._errors import count, listing, quote
from jaxsketch.data._raw import Raw, among
from jaxsketch.data._text_columns import TextColumns

_POOL = "(other)"


def convert_text(
    raw: Raw,
    columns: np.ndarray,
    categorical: Collection[int],
    kept: Collection[int],
    reader: TextColumns,
    missing: tuple[str, ...],
) -> list[int]:
    """Put each column in `raw.numbers`, as values or codes. Return those that look like ids."""
    ids = []

    def converted() -> Iterator[tuple[int, np.ndarray]]:
        for _, column in among(columns, {*raw.texts, *categorical} - set(raw.levels)):
            exact = column in categorical
            if column not in raw.texts:
                found = _categories.from_numbers(raw.checked(raw.column(column), column, missing))
            elif not exact and (numbers := reader.numbers(column)) is not None:
                yield column, numbers
                continue
            else:
                markers = ("", *missing) if exact else (*_numbers.MISSING, *missing)
                found = _categories.from_text(raw.texts[column], markers, exact=exact)
                if not (exact or column in kept) and _screening.nearly_all_differ(found.codes):
                    ids.append(column)
                    continue
                raw.notes += _categories.merge_note(raw.names[column], found)
            raw.levels[column] = found.levels
            yield column, found.codes

    raw.set_columns(converted())
    if ids:
        raw.notes.append(
            f"Left out {raw.quoted(ids)}: text that differs in nearly every row, as a row id or a"
            " date does. --feature keeps such a column."
        )
    return ids


def find_counters(raw: Raw, columns: np.ndarray) -> list[int]:
    """Return the columns of row numbers or clock times. Later rows would be out of their range."""
    if not isinstance(raw.numbers, np.ndarray):  # Such a column is zero in one row at most.
        columns = columns[np.diff(raw.numbers.indptr)[columns] >= len(raw.lines) - 1]
    found = [column for column in columns.tolist() if _is_counter(raw, column)]
    if found:
        raw.notes.append(_screening.counter_note(raw.quoted(found)))
    return found


def _is_counter(raw: Raw, column: int) -> bool:
    name, values = raw.names[column], raw.stored(column)
    values = values[~np.isnan(values)]
    if column not in raw.levels:
        return _screening.is_row_number(name, values) or _screening.is_clock(name, values)
    readings = _times.as_dates(pd.Series(raw.levels[column])) if len(values) else []
    ranks = (dates.rank().to_numpy() for dates in readings if dates.notna().all())
    return any(_screening.is_monotonic(rank[values.astype(int)]) for rank in ranks)


def pool_rare_categories(
    raw: Raw, columns: np.ndarray, categorical: Collection[int]
) -> tuple[set[int], list[int]]:
    """Merge each column's rare categories into one.

    Returns:
        The columns that were pooled, and the columns in which every category is rare.
    """
    pooled, ids = {}, []
    for _, column in among(columns, raw.levels):
        codes, levels = raw.column(column), raw.levels[column]
        known = ~np.isnan(codes)
        counts = np.bincount(codes[known].astype(int), minlength=len(levels))
        rare, name = _screening.rare_categories(counts), quote(raw.names[column])
        if not rare.any() or (column in categorical and _screening.nearly_all_differ(codes)):
            continue
        if rare.all():
            ids.append(column)
            done = f"Left out {name}: each of its {len(levels):,} categories has"
        else:
            common = [level for level, is_rare in zip(levels, rare, strict=True) if not is_rare]
            new_codes = np.where(rare, len(common), np.cumsum(~rare) - 1)
            codes[known] = new_codes[codes[known].astype(int)]
            pooled[column], raw.levels[column] = codes, (*common, _POOL)
            done = f"Pooled {rare.sum():,} of the {len(levels):,} categories of {name}, which have"
        raw.notes.append(f"{done} too few rows to learn from. --feature keeps such a column.")
    raw.set_columns(pooled.items())
    return set(pooled), ids


def clip_outliers(raw: Raw, columns: np.ndarray) -> dict[int, tuple[float, float]]:
    """Clip each column to a range around most of its values, and return the ranges."""
    ranges, clipped = {}, []
    for column in columns.tolist():
        values = raw.stored(column)
        if len(known := values[~np.isnan(values)]):
            low, high = ranges[column] = _screening.usual_range(known)
            if outliers := int(np.sum((known < low) | (known > high))):
                values.clip(low, high, out=values)
                where = f"{count(outliers, 'value')} of {quote(raw.names[column])}"
                clipped.append(f"{where} to the range from {low:.4g} to {high:.4g}")
    if clipped:
        raw.notes.append(f"Clipped {listing(clipped, 3)}. --feature takes a column as it is.")
    return ranges


def fill_missing(raw: Raw, columns: np.ndarray) -> tuple[dict[int, float], list[int]]:
    """Fill missing numbers with the column's mean, and missing categories with a new code.

    Returns:
        The value that filled each column, and the columns that have no value at all.
    """
    empty = []
    fills: dict[int, float] = {}
    by_mean: dict[int, int] = {}
    by_category: dict[int, int] = {}
    for _, column in among(columns, raw.columns_where(np.isnan)):
        stored = raw.stored(column)
        gaps = np.isnan(stored)
        if (known := len(raw.lines) - int(gaps.sum())) == 0:
            empty.append(column)
        elif column in raw.levels:
            stored[gaps] = fills[column] = len(raw.levels[column])
            by_category[column] = int(gaps.sum())
        else:
            stored[gaps] = fills[column] = np.sum(stored[~gaps] / known)
            by_mean[column] = int(gaps.sum())
    for fill, counts in ("the column's mean", by_mean), ("a category of their own", by_category):
        if counts:
            where = listing([f"{quote(raw.names[c])} ({n:,})" for c, n in counts.items()])
            total = count(sum(counts.values()), "missing value")
            raw.notes.append(f"Filled {total} with {fill}: {where}.")
    if empty:
        raw.notes.append(f"Left out {count(len(empty), 'empty column')}: {raw.quoted(empty)}.")
    return fills, empty
