"""Turn a table's feature columns into a scaled matrix, and record how in an `Encoder`.

Each step changes the table in place, and adds a note on what it did. A column that makes no
feature joins `raw.aside`. The columns of --feature are `kept`: never left out, pooled or clipped.

A stored sweep recognises its data by a digest of the features. The arithmetic here and in
`_scaling` must therefore give the same bits in every version, and not only the same values.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsketch.data import _categories, _scaling, _screening, _times
from jaxsketch.data._encoder import Encoder, Nominal, OneHot
from jaxsketch.data._errors import DataError, count, listing, quote
from jaxsketch.data._numbers import MISSING, Notation
from jaxsketch.data._raw import Raw
from jaxsketch.data._text_columns import TextColumns


def fit(raw: Raw, label: int | None) -> tuple[_scaling.Rows, Encoder]:
    """Make features of every column but the label and those set aside."""
    options, aside = raw.options, tuple(sorted(raw.aside))
    kept, categorical, pooled = raw.flagged("feature"), raw.flagged("categorical"), set()
    raw.aside = raw.aside.union(() if label is None else [label])
    notations = _convert_text(raw, kept, categorical)
    # A table of items is not screened: it gets no new rows, and it has no label to leak.
    if options.is_log or not options.has_ids:
        _drop_counters(raw, kept | categorical)
        if options.categories == "one-hot":
            pooled = _pool_rare_categories(raw, kept, categorical)
    scale, is_dense, rows = options.scale, isinstance(raw.numbers, np.ndarray), len(raw.lines)
    has_limits = scale in ("unit", "standard") and is_dense and rows >= _screening.ENOUGH_ROWS
    ranges = _clip_outliers(raw, kept) if has_limits and options.is_log else {}
    fills = _fill_gaps(raw)

    inputs = np.delete(np.arange(len(raw.names)), list(raw.aside))
    exact = categorical & raw.texts.keys()
    used = sorted({*notations, *raw.levels, *fills, *ranges, *kept} - raw.aside)
    places = dict(zip(used, inputs.searchsorted(used).tolist(), strict=True))
    encoder = Encoder(
        columns=tuple(raw.names),
        label=label,
        aside=aside,
        inputs=inputs,
        notations={places[c]: notations[c] for c in used if c in notations},
        nominals={
            places[c]: Nominal(raw.levels[c], c in exact, c in fills, c in pooled)
            for c in used
            if c in raw.levels
        },
        missing=options.missing,
        one_hot=options.categories == "one-hot",
        sparse=not is_dense,
        scale=scale,
        intercept=options.intercept,
    )
    _describe(raw, encoder)

    features, starts = OneHot(encoder)(raw.numbers[:, inputs]), encoder.starts()
    means = np.full(rows, 1 / rows) @ features
    for column in fills.keys() - raw.levels.keys():
        means[starts[places[column]]] = fills[column]  # So a new row is filled with the same bits.
    limits = None
    if has_limits:
        limits = _widened_ranges(features)
        for column, bounds in (ranges | dict.fromkeys(kept - raw.aside, (-np.inf, np.inf))).items():
            limits[:, starts[places[column]]] = bounds
    if scale == "unit" and features.shape[1] == 1:
        raw.notes.append("A lone feature is only standardised: at length 1 only its sign is left.")
        scale = "standard"
    fitted = _scaling.fit(features, scale)
    features = _scaling.apply(features, fitted, scale, options.intercept)
    return features, encoder._replace(means=means, scale=scale, standardiser=fitted, limits=limits)


def _convert_text(raw: Raw, kept: set[int], categorical: set[int]) -> dict[int, Notation]:
    """Put each column in `raw.numbers`, as values or codes, and leave out text such as ids."""
    reader, ids = TextColumns(raw), []

    def converted() -> Iterator[tuple[int, np.ndarray]]:
        for column in sorted({*raw.texts, *categorical} - {*raw.levels, *raw.aside}):
            name, exact = raw.names[column], column in categorical
            if column not in raw.texts:
                found = _categories.from_numbers(raw.checked(raw.column(column), column))
            elif not exact and (numbers := reader.numbers(column)) is not None:
                yield column, numbers
                continue
            else:
                markers = (*([""] if exact else MISSING), *raw.options.missing)
                found = _categories.from_text(name, *raw.distinct(column), markers, exact=exact)
            if not (exact or column in kept) and _screening.nearly_all_differ(found.codes):
                ids.append(column)
                continue
            raw.notes += found.notes
            raw.levels[column] = found.levels
            yield column, found.codes

    raw.set_columns(converted())
    note = "Left out {}: text that differs in nearly every row, as a row id or a date does."
    raw.set_aside(ids, f"{note} --feature keeps such a column.")
    markers = raw.options.markers
    marked = set(raw.columns_where(lambda x: np.isinf(x) | np.isin(x, markers)))
    for column in sorted(marked - {*raw.levels, *raw.aside}):
        raw.checked(raw.column(column), column)
        stored = raw.stored(column)
        stored[np.isin(stored, markers)] = np.nan
    return reader.notations


def _drop_counters(raw: Raw, kept: set[int]) -> None:
    """Leave out row numbers and clock times. Later rows would be out of their range."""
    columns, skipped = np.arange(len(raw.names)), raw.aside | kept
    if not isinstance(raw.numbers, np.ndarray):  # A counter is zero in one row at most.
        columns = columns[np.diff(raw.numbers.indptr) >= len(raw.lines) - 1]
    found = {c for c in columns.tolist() if c not in skipped and _is_counter(raw, c)}
    raw.set_aside(found, _screening.counter_note("{}"))


def _is_counter(raw: Raw, column: int) -> bool:
    name, values = raw.names[column], raw.stored(column)
    values = values[~np.isnan(values)]
    if column not in raw.levels:
        return _screening.is_row_number(name, values) or _screening.is_clock(name, values)
    readings = _times.as_dates(pd.Series(raw.levels[column])) if len(values) else []
    ranks = (dates.rank().to_numpy() for dates in readings if dates.notna().all())
    return any(_screening.is_monotonic(rank[values.astype(int)]) for rank in ranks)


def _pool_rare_categories(raw: Raw, kept: set[int], categorical: set[int]) -> set[int]:
    """Merge each column's rare categories into a last one, and return the columns that have it."""
    pooled = {}
    for column in sorted(raw.levels.keys() - raw.aside - kept):
        codes, levels, name = raw.column(column), raw.levels[column], quote(raw.names[column])
        known = ~np.isnan(codes)
        counts = np.bincount(codes[known].astype(int), minlength=len(levels))
        rare = _screening.rare_categories(counts)
        if not rare.any() or (column in categorical and _screening.nearly_all_differ(codes)):
            continue
        if rare.all():
            raw.aside.add(column)
            done = f"Left out {name}: each of its {len(levels):,} categories has"
        else:
            common = [levels[code] for code in np.flatnonzero(~rare)]
            new_codes = np.where(rare, len(common), np.cumsum(~rare) - 1)
            codes[known] = new_codes[codes[known].astype(int)]
            pooled[column], raw.levels[column] = codes, (*common, "(other)")
            done = f"Pooled {rare.sum():,} of the {len(levels):,} categories of {name}, which have"
        raw.notes.append(f"{done} too few rows to learn from. --feature keeps such a column.")
    raw.set_columns(pooled.items())
    return set(pooled)


def _clip_outliers(raw: Raw, kept: set[int]) -> dict[int, tuple[float, float]]:
    """Clip each column of numbers to a range around most of its values, and return the ranges."""
    ranges, clipped = {}, []
    for column in sorted(set(range(len(raw.names))) - {*raw.levels, *raw.aside, *kept}):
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


def _fill_gaps(raw: Raw) -> dict[int, float]:
    """Fill each column's gaps with its mean, or with a new category, and return those values."""
    fills, sizes, empty = {}, {}, []
    for column in sorted(set(raw.columns_where(np.isnan)) - raw.aside):
        stored = raw.stored(column)
        gaps = np.isnan(stored)
        if (known := len(raw.lines) - gaps.sum()) == 0:
            empty.append(column)
            continue
        present, sizes[column] = stored[~gaps], int(gaps.sum())
        if column in raw.levels:
            fills[column] = float(len(raw.levels[column]))
        elif len(present) == known and present.min() == present.max():
            fills[column] = present[0]  # Standardising would magnify a mean's rounding error.
        else:
            fills[column] = np.sum(present / known)
        stored[gaps] = fills[column]
    for is_nominal, how in enumerate(["the column's mean", "a category of their own"]):
        if filled := [column for column in sizes if (column in raw.levels) == is_nominal]:
            where = listing([f"{quote(raw.names[c])} ({sizes[c]:,})" for c in filled])
            total = count(sum(sizes[column] for column in filled), "missing value")
            raw.notes.append(f"Filled {total} with {how}: {where}.")
    raw.set_aside(empty, f"Left out {count(len(empty), 'empty column')}: {{}}.")
    return fills


def _describe(raw: Raw, encoder: Encoder) -> None:
    """Add notes on how the columns are encoded, and refuse a table that has no feature."""
    if len(encoder.inputs) == 0:
        if not encoder.intercept:
            remedy = "--intercept reads the table with a constant as its only feature."
            raise DataError(" ".join(["No column is left to be a feature.", *raw.notes, remedy]))
        raw.notes.append("No column is a feature, so the intercept is the only one.")
    if nominals := encoder.nominals:
        names = encoder.input_names()
        sizes = listing([f"{quote(names[c])} ({len(n.names):,})" for c, n in nominals.items()])
        what = f"{count(len(nominals), 'column')} of categories"
        done = f"One-hot encoded {what}" if encoder.one_hot else f"Coded {what} as integers"
        raw.notes.append(f"{done}: {sizes}.")


def _widened_ranges(features: np.ndarray) -> np.ndarray:
    """Each feature's range, widened by its own length on both sides."""
    with np.errstate(over="ignore"):
        low, high = features.min(axis=0), features.max(axis=0)
        return np.stack([low - (high - low), high + (high - low)])
