"""Turn the feature columns into one matrix of finite numbers."""

import re
from collections.abc import Collection
from typing import TypeAlias

import numpy as np
from scipy import sparse

from jaxsketch.data import _categories, _limits, _numbers
from jaxsketch.data._errors import DataError, count, listing, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._text_columns import TextColumns

Matrix: TypeAlias = np.ndarray | sparse.csc_array

_MISSING_LEVEL = "(missing)"
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|row|key|no|nr|unnamed)([\W_]|$))|[a-z]I[dD]$")
_ENOUGH_ROWS = 20  # in fewer, values are all different by chance


def build(
    raw: Raw, columns: list[int], categorical: Collection[int], options: Options
) -> tuple[Matrix, list[str]]:
    """The features made from `columns`, and their names. Uses up `raw`."""
    ids = _settle_types(raw, columns, categorical, options)
    columns = _without_gaps(raw, [column for column in columns if column not in ids], options)
    if not columns:
        raise DataError(" ".join(["No column is left to be a feature.", *raw.notes]))
    _point_out_ids(raw, [column for column in columns if column not in raw.levels])
    matrix, names = raw.numbers[:, columns], [raw.names[column] for column in columns]
    levels = {new: raw.levels[old] for new, old in enumerate(columns) if old in raw.levels}
    if not levels:
        return matrix, names
    sizes = listing([f"{quote(names[column])} ({len(levels[column]):,})" for column in levels])
    if options.categories == "integer":
        raw.notes.append(
            f"Coded {count(len(levels), 'column')} of categories as integers: {sizes}."
        )
        return matrix, names
    raw.notes.append(f"One-hot encoded {count(len(levels), 'column')} of categories: {sizes}.")
    return _one_hot(matrix, names, levels)


def _stored(matrix: Matrix, column: int) -> np.ndarray:
    """A view of the values that a column stores."""
    if isinstance(matrix, np.ndarray):
        return matrix[:, column]
    return matrix.data[matrix.indptr[column] : matrix.indptr[column + 1]]


def _settle_types(
    raw: Raw, columns: list[int], categorical: Collection[int], options: Options
) -> set[int]:
    """Move each column into `raw.numbers`, as values or codes. Returns the ones that are ids."""
    reader, ids, settled = TextColumns(raw, options), [], {}
    for column in columns:
        if column in raw.texts:
            exact = column in categorical
            values = None if exact else reader.numbers(column)
            if values is None:
                markers = ("", *options.missing) if exact else (*_numbers.MISSING, *options.missing)
                found = _categories.from_text(raw.texts[column], markers, exact=exact)
                present = np.count_nonzero(~np.isnan(found.codes))
                if not exact and present >= _ENOUGH_ROWS and len(found.levels) > 0.9 * present:
                    ids.append(column)
                    continue
                raw.notes += _categories.merge_note(raw.names[column], found)
                values, raw.levels[column] = found.codes, found.levels
        elif column in categorical and column not in raw.levels:
            found = _categories.from_numbers(
                raw.screen(raw.column(column), column, options.missing)
            )
            values, raw.levels[column] = found.codes, found.levels
        else:
            continue
        if isinstance(raw.numbers, np.ndarray):
            raw.numbers[:, column] = values
        else:
            _stored(raw.numbers, column)[:] = 0
            settled[column] = values
    if settled:
        spread = sparse.eye_array(len(raw.names), format="csr")[list(settled)]
        raw.numbers += sparse.csc_array(np.column_stack(list(settled.values()))) @ spread
    if ids:
        raw.notes.append(
            f"Left out {quoted([raw.names[column] for column in ids])}: text that differs in nearly"
            " every row, as a row id or a date does. --categorical keeps such a column."
        )
    return set(ids)


def _without_gaps(raw: Raw, columns: list[int], options: Options) -> list[int]:
    """Fill the missing values of `columns`, and return those that had any value at all."""
    matrix, markers = raw.numbers, _numbers.marker_values(options.missing)
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    odd = ~np.isfinite(values) | np.isin(values, markers)
    if isinstance(matrix, np.ndarray):
        suspects = np.flatnonzero(odd.any(axis=0))
    else:
        suspects = np.searchsorted(matrix.indptr, np.flatnonzero(odd), side="right") - 1
    empty = set()
    filled: dict[str, dict[int, int]] = {"the column's mean": {}, "a category of their own": {}}
    by_mean, by_category = filled.values()
    for column in np.intersect1d(suspects, columns).tolist():
        stored = _stored(matrix, column)
        gaps = np.isnan(stored)
        if column not in raw.levels:
            gaps |= np.isin(stored, markers)
            if np.isinf(stored[~gaps]).any():
                raw.screen(raw.column(column), column, options.missing)
        known = len(raw.lines) - int(gaps.sum())
        if known == 0:
            empty.add(column)
        elif column not in raw.levels:
            stored[gaps], by_mean[column] = np.sum(stored[~gaps] / known), int(gaps.sum())
        elif gaps.any():
            stored[gaps], by_category[column] = len(raw.levels[column]), int(gaps.sum())
            raw.levels[column] += (_MISSING_LEVEL,)
    for filling, counts in filled.items():
        if counts:
            where = listing([f"{quote(raw.names[c])} ({n:,})" for c, n in counts.items()])
            total = count(sum(counts.values()), "missing value")
            raw.notes.append(f"Filled {total} with {filling}: {where}.")
    if empty:
        names = quoted([raw.names[column] for column in sorted(empty)])
        raw.notes.append(f"Left out {count(len(empty), 'empty column')}: {names}.")
    return [column for column in columns if column not in empty]


def _point_out_ids(raw: Raw, columns: list[int]) -> None:
    for column in columns:
        stored = _stored(raw.numbers, column)
        head = stored[:_ENOUGH_ROWS].tolist()
        if len(stored) < len(raw.lines) - 1 or len(set(head)) < len(head):
            continue
        values, name = raw.column(column), raw.names[column]
        if np.any(values % 1) or len(np.unique(values)) < len(values):
            continue
        counts_rows = np.ptp(values) < 1.1 * len(values) or np.all(np.diff(values) > 0)
        if _ID_NAME.search(name) or (counts_rows and len(values) >= _ENOUGH_ROWS / 2):
            raw.notes.append(
                f"{quote(name)} looks like a row id, which can give the label away;"
                f" --drop {quote(name)} removes it."
            )


def _one_hot(
    matrix: Matrix, names: list[str], levels: dict[int, tuple[str, ...]]
) -> tuple[Matrix, list[str]]:
    # Sparse data gets no indicator for the first category, the one that it does not store.
    first = int(sparse.issparse(matrix))
    groups = [
        [f"{name}={level}" for level in levels[column][first:]] if column in levels else [name]
        for column, name in enumerate(names)
    ]
    starts = np.cumsum([0, *map(len, groups)])
    rows, width = matrix.shape[0], int(starts[-1])
    _limits.check_columns(width)
    nominal = np.isin(np.arange(len(names)), list(levels))
    if isinstance(matrix, np.ndarray):
        widest = quote(names[max(levels, key=lambda column: len(levels[column]))])
        remedy = f"That is after one-hot encoding: use --drop {widest} or --categories integer."
        _limits.check_cells(rows * width, remedy)
        encoded = np.zeros((rows, width))
        encoded[:, starts[:-1][~nominal]] = matrix[:, ~nominal]
        np.put_along_axis(encoded, starts[:-1][nominal] + matrix[:, nominal].astype(int), 1, axis=1)
    else:
        matrix.eliminate_zeros()
        cells = matrix.tocoo()
        is_code = nominal[cells.col]
        targets = starts[cells.col] + np.where(is_code, cells.data - first, 0).astype(int)
        values = np.where(is_code, 1.0, cells.data)
        encoded = sparse.csc_array((values, (cells.row, targets)), shape=(rows, width))
    return encoded, [name for group in groups for name in group]
