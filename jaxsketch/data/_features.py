"""Turn the feature columns into one matrix of finite numbers."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsketch.data import _categories, _indicators, _numbers, _screening, _times
from jaxsketch.data._encoder import Nominal, Notation
from jaxsketch.data._errors import DataError, count, listing, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Matrix, Raw
from jaxsketch.data._text_columns import TextColumns

_POOL = "(other)"


class Features(NamedTuple):
    """Features before scaling and their names; the rest is as in `Encoder`."""

    matrix: Matrix
    names: list[str]
    inputs: np.ndarray
    notations: dict[int, Notation]
    nominals: dict[int, Nominal]
    means: np.ndarray
    limits: np.ndarray | None


def build(
    raw: Raw,
    columns: np.ndarray,
    categorical: Collection[int],
    kept: Collection[int],
    options: Options,
) -> Features:
    """The features made from `columns`, which are in rising order. Uses up `raw`.

    The columns in `kept` are never left out, pooled or held to a range.
    """
    reader = TextColumns(raw, options)
    exact = {column for column in categorical if column in raw.texts}
    columns = _without(columns, _settle_types(raw, columns, categorical, kept, reader, options))
    pooled: set[int] = set()
    if options.is_log or not options.has_ids:  # No new item comes, and none has a label to leak.
        columns = _without(columns, _counters(raw, _without(columns, [*kept, *categorical])))
        if options.categories == "one-hot":
            pooled, ids = _pool(raw, _without(columns, kept), categorical)
            columns = _without(columns, ids)
    is_dense = isinstance(raw.numbers, np.ndarray)
    has_limits = options.scale != "none" and is_dense and len(raw.lines) >= _screening.ENOUGH_ROWS
    numeric = _without(columns, [*kept, *raw.levels])
    ranges = _hold(raw, numeric, options) if has_limits and options.is_log else {}
    fills, empty = _fill_gaps(raw, columns, options)
    columns = _without(columns, empty)
    if len(columns) == 0:
        if not options.intercept:
            remedy = "--intercept reads the table with a constant as its only feature."
            raise DataError(" ".join(["No column is left to be a feature.", *raw.notes, remedy]))
        raw.notes.append("No column is a feature, so the intercept is the only one.")

    matrix, names = raw.numbers[:, columns], [raw.names[column] for column in columns.tolist()]
    notations = {new: reader.notations[old] for new, old in _among(columns, reader.notations)}
    nominals = {
        new: Nominal(raw.levels[old], old in exact, old in fills, old in pooled)
        for new, old in _among(columns, raw.levels)
    }
    spread = nominals if options.categories == "one-hot" else {}
    if nominals:
        sizes = listing([f"{quote(names[c])} ({len(n.names):,})" for c, n in nominals.items()])
        what = f"{count(len(nominals), 'column')} of categories"
        done = f"One-hot encoded {what}" if spread else f"Coded {what} as integers"
        raw.notes.append(f"{done}: {sizes}.")
    starts = _indicators.starts_of(matrix, spread)
    matrix = _indicators.one_hot(matrix, spread, names)
    means = np.full(len(raw.lines), 1 / len(raw.lines)) @ matrix
    for new, old in _among(columns, fills.keys() - raw.levels.keys()):
        means[starts[new]] = fills[old]  # the same but for rounding
    names = _indicators.feature_names(matrix, spread, names)
    limits = None
    if has_limits:
        with np.errstate(over="ignore"):
            span = np.ptp(matrix, axis=0)
            limits = np.stack([matrix.min(axis=0) - span, matrix.max(axis=0) + span])
        unlimited = dict.fromkeys(kept, (-np.inf, np.inf))
        for new, old in _among(columns, ranges := ranges | unlimited):
            limits[:, starts[new]] = ranges[old]
    return Features(matrix, names, columns, notations, nominals, means, limits)


def _without(columns: np.ndarray, unwanted: Collection[int]) -> np.ndarray:
    return columns[~np.isin(columns, list(unwanted))]


def _among(columns: np.ndarray, wanted: Collection[int]) -> list[tuple[int, int]]:
    """Those `columns` that are `wanted`, each after its place."""
    places = np.flatnonzero(np.isin(columns, list(wanted)))
    return list(zip(places.tolist(), columns[places].tolist(), strict=True))


def _settle_types(
    raw: Raw,
    columns: np.ndarray,
    categorical: Collection[int],
    kept: Collection[int],
    reader: TextColumns,
    options: Options,
) -> list[int]:
    """Move each column into `raw.numbers`, as values or codes. Returns the ones that are ids."""
    ids = []

    def settle() -> Iterator[tuple[int, np.ndarray]]:
        for _, column in _among(columns, {*raw.texts, *categorical} - set(raw.levels)):
            exact = column in categorical
            if column not in raw.texts:
                values = raw.screen(raw.column(column), column, options.missing)
                found = _categories.from_numbers(values)
            elif not exact and (numbers := reader.numbers(column)) is not None:
                yield column, numbers
                continue
            else:
                markers = ("", *options.missing) if exact else (*_numbers.MISSING, *options.missing)
                found = _categories.from_text(raw.texts[column], markers, exact=exact)
                if not (exact or column in kept) and _nearly_all_differ(found.codes):
                    ids.append(column)
                    continue
                raw.notes += _categories.merge_note(raw.names[column], found)
            raw.levels[column] = found.levels
            yield column, found.codes

    raw.set_columns(settle())
    if ids:
        raw.notes.append(
            f"Left out {quoted([raw.names[column] for column in ids])}: text that differs in nearly"
            " every row, as a row id or a date does. --feature keeps such a column."
        )
    return ids


def _nearly_all_differ(codes: np.ndarray) -> bool:
    present = codes[~np.isnan(codes)]
    return len(present) >= _screening.ENOUGH_ROWS and len(np.unique(present)) > 0.9 * len(present)


def _counters(raw: Raw, columns: np.ndarray) -> list[int]:
    """The columns that number the rows or tell the time. Later rows would lie beyond them all."""
    if not isinstance(raw.numbers, np.ndarray):  # Such a column is zero in one row at most.
        columns = columns[np.diff(raw.numbers.indptr)[columns] >= len(raw.lines) - 1]
    found = []
    for column in columns.tolist():
        name, values = raw.names[column], raw.stored(column)
        values = values[np.isfinite(values)]
        if column in raw.levels:
            readings = _times.as_dates(pd.Series(raw.levels[column])) if len(values) else []
            orders = (dates.rank().to_numpy() for dates in readings if dates.notna().all())
            counts = any(_screening.only_grows(order[values.astype(int)]) for order in orders)
        else:
            counts = _screening.is_row_number(name, values) or _screening.is_clock(name, values)
        found += [column] * counts
    if found:
        raw.notes.append(_screening.counter_note(quoted([raw.names[c] for c in found])))
    return found


def _pool(
    raw: Raw, columns: np.ndarray, categorical: Collection[int]
) -> tuple[set[int], list[int]]:
    """Join each column's rare categories. Returns the columns pooled, and those with no others."""
    pooled, ids = {}, []
    for _, column in _among(columns, raw.levels):
        codes, levels = raw.column(column), raw.levels[column]
        known = ~np.isnan(codes)
        counts = np.bincount(codes[known].astype(int), minlength=len(levels))
        rare, name = _screening.rare_categories(counts), quote(raw.names[column])
        if not rare.any() or (column in categorical and _nearly_all_differ(codes)):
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


def _hold(raw: Raw, columns: np.ndarray, options: Options) -> dict[int, tuple[float, float]]:
    """Hold each column's values to a range around most of them, and return the ranges."""
    markers, ranges, moved = _numbers.marker_values(options.missing), {}, []
    for column in columns.tolist():
        values = raw.stored(column)
        known = np.isfinite(values) & ~np.isin(values, markers)
        if known.any():
            low, high = ranges[column] = _screening.sane_range(values[known])
            wild = known & ((values < low) | (values > high))
            values[wild] = values[wild].clip(low, high)
            if wild.any():
                where = f"{count(int(wild.sum()), 'value')} of {quote(raw.names[column])}"
                moved.append(f"{where} to the range from {low:.4g} to {high:.4g}")
    if moved:
        raw.notes.append(f"Held {listing(moved, 3)}. --feature takes a column as it is.")
    return ranges


def _fill_gaps(
    raw: Raw, columns: np.ndarray, options: Options
) -> tuple[dict[int, float], list[int]]:
    """Fill missing values. Returns what each column was given, and the columns with no value."""
    markers = _numbers.marker_values(options.missing)
    fills, empty = {}, []
    filled: dict[str, dict[int, int]] = {"the column's mean": {}, "a category of their own": {}}
    by_mean, by_category = filled.values()
    for _, column in _among(columns, raw.odd_columns(options.missing)):
        stored = raw.stored(column)
        gaps = np.isnan(stored)
        if column not in raw.levels:
            gaps |= np.isin(stored, markers)
            if np.isinf(stored[~gaps]).any():
                raw.screen(raw.column(column), column, options.missing)
        known = len(raw.lines) - int(gaps.sum())
        if known == 0:
            empty.append(column)
        elif column not in raw.levels:
            stored[gaps] = fills[column] = np.sum(stored[~gaps] / known)
            by_mean[column] = int(gaps.sum())
        elif gaps.any():
            stored[gaps] = fills[column] = len(raw.levels[column])
            by_category[column] = int(gaps.sum())
    for filling, counts in filled.items():
        if counts:
            where = listing([f"{quote(raw.names[c])} ({n:,})" for c, n in counts.items()])
            total = count(sum(counts.values()), "missing value")
            raw.notes.append(f"Filled {total} with {filling}: {where}.")
    if empty:
        names = quoted([raw.names[column] for column in empty])
        raw.notes.append(f"Left out {count(len(empty), 'empty column')}: {names}.")
    return fills, empty
