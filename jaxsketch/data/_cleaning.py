"""The steps that clean a table's feature columns. Each one adds a note on what it changed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsketch.data import _categories, _screening, _times
from jaxsketch.data._errors import count, listing, quote
from jaxsketch.data._numbers import MISSING
from jaxsketch.data._raw import Raw
from jaxsketch.data._text_columns import TextColumns


class Cleaner:
    """Cleans `raw` in place, and records what it did to each column.

    Attributes:
        unused: The columns that make no feature. The steps skip them, and add to them.
        kept: The columns of --feature, which are never left out, pooled or clipped.
        pooled: The columns whose last category stands for all the rare ones.
        ranges: The bounds to which each column was clipped.
        fills: The value that filled each column's gaps.
    """

    def __init__(self, raw: Raw, unused: set[int]) -> None:
        self.raw, self.reader, self.unused = raw, TextColumns(raw), unused
        self.kept, self.categorical = raw.flagged("feature"), raw.flagged("categorical")
        self.pooled: set[int] = set()
        self.ranges = dict.fromkeys(self.kept, (-np.inf, np.inf))
        self.fills: dict[int, float] = {}

    def convert_text(self) -> None:
        """Put each column in `raw.numbers`, as values or codes, and leave out text such as ids."""
        raw, missing, ids = self.raw, self.raw.options.missing, []

        def converted() -> Iterator[tuple[int, np.ndarray]]:
            for column in sorted({*raw.texts, *self.categorical} - {*raw.levels, *self.unused}):
                name, exact = raw.names[column], column in self.categorical
                if column not in raw.texts:
                    found = _categories.from_numbers(raw.checked(raw.column(column), column))
                elif not exact and (numbers := self.reader.numbers(column)) is not None:
                    yield column, numbers
                    continue
                else:
                    markers = ("", *missing) if exact else (*MISSING, *missing)
                    found = _categories.from_text(name, *raw.distinct(column), markers, exact=exact)
                if not (exact or column in self.kept) and _screening.nearly_all_differ(found.codes):
                    ids.append(column)
                    continue
                raw.notes += found.notes
                raw.levels[column] = found.levels
                yield column, found.codes

        raw.set_columns(converted())
        if ids:
            self.unused.update(ids)
            raw.notes.append(
                f"Left out {raw.quoted(ids)}: text that differs in nearly every row, as a row id or"
                " a date does. --feature keeps such a column."
            )
        raw.mark_missing({*raw.levels, *self.unused})

    def drop_counters(self) -> None:
        """Leave out row numbers and clock times. Later rows would be out of their range."""
        raw, skipped = self.raw, self.unused | self.kept | self.categorical
        columns = np.arange(len(raw.names))
        if not isinstance(raw.numbers, np.ndarray):  # Such a column is zero in one row at most.
            columns = columns[np.diff(raw.numbers.indptr) >= len(raw.lines) - 1]
        if found := [c for c in columns.tolist() if c not in skipped and self._is_counter(c)]:
            self.unused.update(found)
            raw.notes.append(_screening.counter_note(raw.quoted(found)))

    def _is_counter(self, column: int) -> bool:
        raw = self.raw
        name, values = raw.names[column], raw.stored(column)
        values = values[~np.isnan(values)]
        if column not in raw.levels:
            return _screening.is_row_number(name, values) or _screening.is_clock(name, values)
        readings = _times.as_dates(pd.Series(raw.levels[column])) if len(values) else []
        ranks = (dates.rank().to_numpy() for dates in readings if dates.notna().all())
        return any(_screening.is_monotonic(rank[values.astype(int)]) for rank in ranks)

    def pool_rare_categories(self) -> None:
        """Merge each column's rare categories into one, or leave it out if all of them are rare."""
        raw, pooled = self.raw, {}
        for column in sorted(raw.levels.keys() - self.unused - self.kept):
            codes, levels = raw.column(column), raw.levels[column]
            known = ~np.isnan(codes)
            counts = np.bincount(codes[known].astype(int), minlength=len(levels))
            rare, name = _screening.rare_categories(counts), quote(raw.names[column])
            is_exact = column in self.categorical
            if not rare.any() or (is_exact and _screening.nearly_all_differ(codes)):
                continue
            if rare.all():
                self.unused.add(column)
                done = f"Left out {name}: each of its {len(levels):,} categories has"
            else:
                common = [levels[code] for code in np.flatnonzero(~rare)]
                new_codes = np.where(rare, len(common), np.cumsum(~rare) - 1)
                codes[known] = new_codes[codes[known].astype(int)]
                pooled[column], raw.levels[column] = codes, (*common, "(other)")
                share = f"{rare.sum():,} of the {len(levels):,}"
                done = f"Pooled {share} categories of {name}, which have"
            raw.notes.append(f"{done} too few rows to learn from. --feature keeps such a column.")
        raw.set_columns(pooled.items())
        self.pooled = set(pooled)

    def clip_outliers(self) -> None:
        """Clip each column of numbers to a range around most of its values."""
        raw, clipped = self.raw, []
        for column in sorted(set(range(len(raw.names))) - {*raw.levels, *self.unused, *self.kept}):
            values = raw.stored(column)
            if len(known := values[~np.isnan(values)]):
                low, high = self.ranges[column] = _screening.usual_range(known)
                if outliers := int(np.sum((known < low) | (known > high))):
                    values.clip(low, high, out=values)
                    where = f"{count(outliers, 'value')} of {quote(raw.names[column])}"
                    clipped.append(f"{where} to the range from {low:.4g} to {high:.4g}")
        if clipped:
            raw.notes.append(f"Clipped {listing(clipped, 3)}. --feature takes a column as it is.")

    def fill_missing(self) -> None:
        """Fill missing numbers with the column's mean, and missing categories with a new code."""
        raw, sizes, empty = self.raw, {}, []
        for column in sorted(set(raw.columns_where(np.isnan)) - self.unused):
            stored = raw.stored(column)
            gaps = np.isnan(stored)
            if (known := len(raw.lines) - gaps.sum()) == 0:
                empty.append(column)
                continue
            levels, sizes[column] = raw.levels.get(column), int(gaps.sum())
            fill = np.sum(stored[~gaps] / known) if levels is None else len(levels)
            stored[gaps] = self.fills[column] = fill
        for is_nominal, how in enumerate(["the column's mean", "a category of their own"]):
            if filled := [column for column in sizes if (column in raw.levels) == is_nominal]:
                where = listing([f"{quote(raw.names[c])} ({sizes[c]:,})" for c in filled])
                total = count(sum(sizes[column] for column in filled), "missing value")
                raw.notes.append(f"Filled {total} with {how}: {where}.")
        if empty:
            self.unused.update(empty)
            raw.notes.append(f"Left out {count(len(empty), 'empty column')}: {raw.quoted(empty)}.")
