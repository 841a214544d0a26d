"""Turn a table's feature columns into a scaled matrix, and record how in an `Encoder`.

Each step changes the table in place, and adds a note on what it did. A column that makes no
feature joins `raw.aside`. The columns of --feature are `kept`: never left out, pooled or clipped.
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

_WEIGHT = 2.0**-30  # Multiplying by a power of two does not round, and keeps a sum in range.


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
    gaps = _count_gaps(raw)

    inputs = np.delete(np.arange(len(raw.names)), list(raw.aside))
    exact, used = categorical & raw.texts.keys(), sorted({*notations, *raw.levels} - raw.aside)
    places = dict(zip(used, inputs.searchsorted(used).tolist(), strict=True))
    encoder = Encoder(
        columns=tuple(raw.names),
        label=label,
        aside=aside,
        inputs=inputs,
        notations={places[c]: notations[c] for c in used if c in notations},
        nominals={
            places[c]: Nominal(raw.levels[c], c in exact, bool(gaps[c]), c in pooled)
            for c in used
            if c in raw.levels
        },
        missing=options.missing,
        one_hot=options.categories == "one-hot",
        sparse=not isinstance(raw.numbers, np.ndarray),
        scale=options.scale,
        intercept=options.intercept,
    )
    _describe(raw, encoder)
    return _fill_and_scale(raw, encoder, kept)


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
    if not isinstance(raw.numbers, np.ndarray):  # Such a column is zero in one row at most.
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


def _count_gaps(raw: Raw) -> np.ndarray:
    """Count each column's gaps. Empty columns are left out, and a missing category gets a code."""
    gaps = (raw.numbers != raw.numbers).sum(axis=0)  # Only NaN differs from itself.
    gaps[list(raw.aside)] = 0
    empty = set(np.flatnonzero(gaps == len(raw.lines)).tolist())
    columns = [column for column in np.flatnonzero(gaps).tolist() if column not in empty]
    for is_nominal, how in enumerate(["the column's mean", "a category of their own"]):
        if filled := [column for column in columns if (column in raw.levels) == is_nominal]:
            where = listing([f"{quote(raw.names[c])} ({gaps[c]:,})" for c in filled])
            total = count(gaps[filled].sum(), "missing value")
            raw.notes.append(f"Filled {total} with {how}: {where}.")
    for column in raw.levels.keys() & columns:
        np.nan_to_num(raw.stored(column), copy=False, nan=len(raw.levels[column]))
    raw.set_aside(empty, f"Left out {count(len(empty), 'empty column')}: {{}}.")
    return gaps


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


def _fill_and_scale(raw: Raw, encoder: Encoder, kept: set[int]) -> tuple[_scaling.Rows, Encoder]:
    """Make the features, and add their limits, their means and their scaling to the encoder."""
    features, scale, limits = OneHot(encoder)(raw.numbers[:, encoder.inputs]), encoder.scale, None
    rows, width = features.shape
    if scale in ("unit", "standard") and not encoder.sparse and rows >= _screening.ENOUGH_ROWS:
        limits = _clip(raw, features, np.repeat(encoder.inputs, np.diff(encoder.starts())), kept)
    values, columns = _scaling.entries(features)
    known, is_gap = rows - (features != features).sum(axis=0), np.isnan(values)
    values[is_gap] = 0
    means = np.full(rows, _WEIGHT) @ features / (known * _WEIGHT)
    np.copyto(values, means[columns], where=is_gap)
    if scale == "unit" and width == 1:
        raw.notes.append("A lone feature is only standardised: at length 1 only its sign is left.")
        scale = "standard"
    fitted = _scaling.fit(features, scale)
    features = _scaling.apply(features, fitted, scale, encoder.intercept)
    return features, encoder._replace(means=means, scale=scale, standardiser=fitted, limits=limits)


def _clip(raw: Raw, features: np.ndarray, columns: np.ndarray, kept: set[int]) -> np.ndarray:
    """Find the range to which requests are clipped. In a log, clip the outliers to it too."""
    with np.errstate(over="ignore"):  # Each range is widened by its own length on both sides.
        low, high = np.nanmin(features, axis=0), np.nanmax(features, axis=0)
        limits, clipped = np.stack([low - (high - low), high + (high - low)]), []
    for values, limit, column in zip(features.T, limits.T, columns.tolist(), strict=True):
        if column in kept:
            limit[:] = -np.inf, np.inf
        elif raw.options.is_log and column not in raw.levels:
            limit[:] = low, high = _screening.usual_range(values[~np.isnan(values)])
            if outliers := int(np.sum((values < low) | (values > high))):
                values.clip(low, high, out=values)
                where = f"{count(outliers, 'value')} of {quote(raw.names[column])}"
                clipped.append(f"{where} to the range from {low:.4g} to {high:.4g}")
    if clipped:
        raw.notes.append(f"Clipped {listing(clipped, 3)}. --feature takes a column as it is.")
    return limits
