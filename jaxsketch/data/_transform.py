"""Give new rows the encoding and the scaling of a table's own."""

import contextlib
import datetime
import functools
import numbers
import warnings
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsketch.data import _indicators, _limits, _numbers, _rows, _scaling
from jaxsketch.data._encoder import Encoder, Nominal, Notation
from jaxsketch.data._errors import fold, listing, quote
from jaxsketch.data._raw import Matrix, Raw
from jaxsketch.data._readers import memory
from jaxsketch.data._readers.cells import to_text, trimmed

_TYPED = (numbers.Real, Decimal, np.bool_)
_PLAIN = (int, float, np.integer)


def transform(encoder: Encoder, rows: Any) -> np.ndarray | sparse.csr_array:
    given = _rows.inputs(encoder, rows)
    raw = memory.from_matrix(given)
    raw.names = encoder.input_names()
    _read_columns(encoder, given, raw)
    matrix = raw.numbers
    if encoder.sparse:
        matrix = sparse.csc_array(matrix)
    elif not isinstance(matrix, np.ndarray):
        _limits.check_cells(matrix.shape[0] * matrix.shape[1])
        matrix = matrix.toarray()
    return _scaled(encoder, _encode(encoder, matrix))


def _scaled(encoder: Encoder, features: Matrix) -> np.ndarray | sparse.csr_array:
    if encoder.limits is not None:
        features = np.minimum(np.maximum(features, encoder.limits[0]), encoder.limits[1])
    return _scaling.apply(features, encoder.standardiser, encoder.scale, encoder.intercept)


class FastTransform:
    """`transform`, with a direct path for vectors, and dicts of plain numbers and known categories.

    That path takes microseconds where the general one takes milliseconds, which matters to an
    agent that serves one request at a time. Both give the same bits.
    """

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        names, starts = encoder.input_names(), encoder.starts().tolist()
        codes = {
            column: {level: starts[column] + code for code, level in enumerate(nominal.levels)}
            for column, nominal in encoder.nominals.items()
        }
        self._columns = [(name, starts[c], codes.get(c)) for c, name in enumerate(names)]
        is_plain = encoder.one_hot and not (encoder.sparse or encoder.missing)
        self._applies = is_plain and len(set(encoder.columns)) == len(encoder.columns)

    def __call__(self, rows: Any) -> np.ndarray | sparse.csr_array:
        encoder, records = self._encoder, [rows] if isinstance(rows, dict) else rows
        if self._applies and isinstance(records, list):
            features = np.zeros((len(records), len(encoder.means)))
            if all(map(self._fill, features, records)):
                return _scaled(encoder, features)
        if self._applies and not encoder.nominals and _is_vector(rows, len(self._columns)):
            return _scaled(encoder, np.array([rows], float))
        return transform(encoder, rows)

    def _fill(self, features: np.ndarray, record: Any) -> bool:
        if not isinstance(record, dict):
            return False
        for name, start, codes in self._columns:
            cell = record.get(name)
            if codes is None and isinstance(cell, _PLAIN) and -(2**53) < cell < 2**53:
                features[start] = cell
            elif codes and isinstance(cell, str | int | np.integer) and str(cell) in codes:
                features[codes[str(cell)]] = 1
            else:
                return False
        return True


def _is_vector(row: Any, length: int) -> bool:
    """Whether this is one row of finite floats, such as an embedding."""
    if isinstance(row, np.ndarray):
        has_floats = row.ndim == 1 and row.dtype.kind == "f"
    else:
        has_floats = isinstance(row, list) and all(type(cell) is float for cell in row)
    return has_floats and len(row) == length and bool(np.isfinite(row).all())


def _read_columns(encoder: Encoder, given: Any, raw: Raw) -> None:
    """Put the values and the category codes in `raw.numbers`, with NaN for unknown ones."""
    converted, unseen = {}, []
    for column in sorted({*raw.texts, *raw.levels, *encoder.nominals}):
        series = (
            given.iloc[:, column]
            if isinstance(given, pd.DataFrame)
            else pd.Series(raw.column(column))
        )
        rows, cells = memory.distinct(series)
        if nominal := encoder.nominals.get(column):
            values, new = _codes(cells, nominal, encoder.missing)
            unseen += [f"{quote(cell)} in {quote(raw.names[column])}" for cell in new]
            gap = len(nominal.levels) if nominal.has_gaps else np.nan
        else:
            notation = encoder.notations.get(column, Notation())
            values, wrong = _parse_numbers(cells, notation, encoder.missing)
            if wrong.any():
                row = int(np.argmax(rows == wrong.argmax()))
                raise raw.cell_error(row, column, _not_a_number(cells[wrong.argmax()], notation))
            gap = np.nan
        converted[column] = np.concatenate([values, [gap]])[rows]
    raw.set_columns(converted.items())
    raw.mark_missing(np.delete(np.arange(len(raw.names)), list(encoder.nominals)), encoder.missing)
    if unseen:
        message = f"The table has no category {listing(unseen)}; the column's mean stands in."
        warnings.warn(message, stacklevel=4)


def _parse_numbers(
    cells: list[Any], notation: Notation, missing: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The value of each cell, and a mask of those that are neither numbers nor missing."""
    text = trimmed([to_text(cell) for cell in cells])
    values = _numbers.plain_numbers(text) if notation.decimal == "." else None
    if values is not None:
        return values, np.zeros(len(cells), bool)
    parsed = _numbers.parse(text)
    point, comma = parsed.point, parsed.comma
    if notation.decimal is None:
        values = np.where(np.isnan(point), comma, point)
        values[np.abs(point - comma) > 0] = np.nan
    else:
        values = point if notation.decimal == "." else comma
    values[~np.isin(parsed.units.to_pylist(), ["", notation.unit])] = np.nan
    values[_numbers.is_one_of(text, ("true",))] = 1
    values[_numbers.is_one_of(text, ("false",))] = 0
    for index, cell in enumerate(cells):
        if isinstance(cell, _TYPED):  # The table's decimal mark applies only to text.
            values[index] = float(cell)
    gaps = _numbers.is_one_of(text, (*_numbers.MISSING, *missing))
    return np.where(gaps, np.nan, values), np.isnan(values) & ~gaps


def _not_a_number(cell: Any, notation: Notation) -> str:
    unit = f"the unit {quote(notation.unit)}" if notation.unit else "no unit"
    marks = {".": "a decimal point", ",": "a decimal comma", None: "no decimal mark"}
    return (
        f"{quote(to_text(cell))} is not a number as the table writes them, with"
        f" {marks[notation.decimal]} and {unit}."
    )


def _codes(
    cells: list[Any], nominal: Nominal, missing: tuple[str, ...]
) -> tuple[np.ndarray, list[str]]:
    """The code of each cell, and the cells that are new categories."""
    codes_by = functools.cache(functools.partial(_codes_by, nominal.levels))
    gaps = {*map(fold, (*_numbers.MISSING, *missing)), *map(_value_of, missing)}
    codes, unseen = np.full(len(cells), np.nan), []
    for index, cell in enumerate(cells):
        text = to_text(cell).strip()
        # A number matches even an exact category, since a parser may have turned "007" into 7.
        keys = (str,) if nominal.exact and isinstance(cell, str) else (str, fold, _value_of)
        matches = (codes_by(key).get(key(text)) for key in keys)
        code = next((code for code in matches if code is not None), None)
        if code is not None:
            codes[index] = code
        elif fold(text) not in gaps and _value_of(text) not in gaps:
            if nominal.is_pooled:
                codes[index] = len(nominal.levels) - 1
            else:
                unseen.append(text)
        elif nominal.has_gaps:
            codes[index] = len(nominal.levels)
    return codes, unseen


def _codes_by(levels: tuple[str, ...], key: Callable[[str], object]) -> dict[object, int | None]:
    """Each level's code under its `key`. A key that several levels share has the code None."""
    codes: dict[object, int | None] = {}
    for code, own in enumerate(map(key, levels)):
        codes[own] = None if own in codes else code
    return codes


def _value_of(text: str) -> object:
    """The number or time that `text` stands for, so that 2 matches 2.0."""
    with contextlib.suppress(ArithmeticError):
        if (number := Decimal({"true": "1", "false": "0"}.get(text.lower(), text))).is_finite():
            return number
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    return text


def _encode(encoder: Encoder, matrix: Matrix) -> Matrix:
    """The features before scaling. A NaN is replaced by the means of its column's features."""
    starts = encoder.starts()
    cells = sparse.coo_array(matrix if encoder.sparse else np.where(np.isnan(matrix), np.nan, 0))
    gaps = sparse.csr_array((np.isnan(cells.data) * 1.0, cells.coords), shape=cells.shape)
    gaps.eliminate_zeros()
    means = sparse.csr_array(
        (encoder.means, np.arange(starts[-1]), starts), shape=(matrix.shape[1], starts[-1])
    )
    features = _indicators.one_hot(encoder, matrix)
    np.nan_to_num(features.data if encoder.sparse else features, copy=False)
    return features + gaps @ means
