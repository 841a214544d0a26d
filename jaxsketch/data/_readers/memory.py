"""Read arrays, sparse matrices and DataFrames."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, count, fold, quote
from jaxsketch.data._numbers import to_text
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._readers.cells import trimmed


def labelled(features: Any, labels: Any) -> Raw:
    """Read `features`, and add `labels` as the last column."""
    left, shape = from_matrix(features), _as_array(labels).shape
    if not shape or shape[1:] not in ((), (1,)):
        raise DataError(f"Labels must have shape (rows,), not {shape}.")
    if (rows := len(left.lines)) != shape[0]:
        raise DataError(
            f"There are {count(rows, 'row')} of features, but {count(shape[0], 'label')}."
        )
    if isinstance(labels, pd.Series):
        labels = labels.to_frame("label" if labels.name is None else labels.name)
    is_frame = isinstance(labels, pd.DataFrame)
    if is_frame and isinstance(features, pd.DataFrame):
        ours, theirs = features.index, labels.index
        if not ours.equals(theirs) and set(ours) == set(theirs):
            raise DataError("The features and the labels have their index in different orders.")
    raw = join([left, from_frame(labels) if is_frame else from_vector(_as_array(labels), "label")])
    raw.targets = [len(left.names)]
    return raw


def from_matrix(matrix: Any) -> Raw:
    if isinstance(matrix, pd.DataFrame):
        return from_frame(matrix)
    if not sparse.issparse(matrix):
        matrix = _as_array(matrix)
    if matrix.ndim != 2:
        raise DataError(f"Features must have shape (rows, features), not {matrix.shape}.")
    rows, width = matrix.shape
    _limits.check_columns(width)
    _limits.check_cells(max(matrix.size, rows))
    names = [default_name(index) for index in range(width)]
    if matrix.dtype.kind == "c":
        raise DataError("The data must be real numbers, not complex ones.")
    if sparse.issparse(matrix):
        numbers = sparse.csc_array(matrix, dtype=np.float64, copy=True)
        numbers.sum_duplicates()
    elif matrix.dtype.kind in "OSUTMm" or matrix.dtype.names:
        return from_frame(pd.DataFrame(matrix.astype(object), columns=names).infer_objects())
    else:
        numbers = np.ma.filled(matrix.astype(np.float64), np.nan)
    return Raw(names, numbers, np.arange(1, rows + 1))


def from_vector(values: np.ndarray, name: str) -> Raw:
    """Read one column. Booleans, and integers too large for a float, are kept as text."""
    # Beside a masked value, pandas would otherwise round integers to floats.
    dtype = {"i": "Int64", "u": "UInt64"}.get(values.dtype.kind)
    return from_frame(pd.DataFrame({name: values.ravel().tolist()}, dtype=dtype))


def from_frame(frame: pd.DataFrame) -> Raw:
    if any(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes):
        numbers = sparse.csc_array(frame.shape)
    else:
        _limits.check_cells(frame.size)
        numbers = np.zeros(frame.shape, order="F")
    raw = Raw(names_of(frame), numbers, np.arange(1, len(frame) + 1))
    raw.set_columns((i, _read_series(raw, i, own)) for i, (_, own) in enumerate(frame.items()))
    if not isinstance(raw.numbers, np.ndarray):
        raw.numbers.sort_indices()
    return raw


def join(parts: Sequence[Raw]) -> Raw:
    """Put tables that have the same rows side by side."""
    blocks = [part.numbers for part in parts]
    if any(map(sparse.issparse, blocks)):
        numbers = sparse.hstack([sparse.csc_array(block) for block in blocks], format="csc")
    else:
        numbers = np.hstack(blocks)
    raw = Raw([], numbers, parts[0].lines)
    for part in parts:
        offset = len(raw.names)
        raw.names += part.names
        raw.texts |= {offset + index: text for index, text in part.texts.items()}
        raw.levels |= {offset + index: levels for index, levels in part.levels.items()}
    return raw


def names_of(frame: pd.DataFrame) -> list[str]:
    return [str(name).strip() or default_name(i) for i, name in enumerate(frame.columns)]


def distinct(series: Any) -> tuple[list[Any], np.ndarray]:
    """A column's distinct values followed by None, and each row's index among them."""
    try:
        codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError):  # Lists and records cannot be hashed.
        with np.printoptions(threshold=sys.maxsize):  # Otherwise a long array loses its middle.
            codes, values = pd.factorize(series.astype(object).map(str, na_action="ignore"))
    return [*values, None], np.where(codes < 0, len(values), codes)


def _as_array(values: Any) -> np.ndarray:
    try:
        return values if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError as error:
        raise DataError("The rows are not all of one length.") from error


def _read_series(raw: Raw, index: int, series: pd.Series) -> np.ndarray:
    """Return the column for `raw.numbers`, and store its text or its categories in `raw`."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = [to_text(level).strip() for level in series.cat.categories]
        if len(set(map(fold, levels))) == len(levels):  # If not, they are merged as text is.
            raw.levels[index] = tuple(levels)
            return np.where(series.isna(), np.nan, series.cat.codes)
    if series.dtype.kind == "c":
        raise DataError(f"Column {quote(raw.names[index])} holds complex numbers.")
    if series.dtype.kind in "iuf" or isinstance(series.dtype, pd.SparseDtype):
        values = series.to_numpy(np.float64, na_value=np.nan)
        if series.dtype.kind == "f" or not np.any(np.abs(values) >= 2**53):
            return values
    cells, codes = distinct(series)
    raw.texts[index] = trimmed([to_text(cell) for cell in cells]).take(codes)
    return np.zeros(len(series))
