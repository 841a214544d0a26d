"""Give new rows the encoding and the scaling of a table's own."""

import contextlib
import datetime
import math
import numbers
import warnings
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsketch.data import _limits, _rows, _scaling
from jaxsketch.data._encoder import Encoder, Notation
from jaxsketch.data._errors import DataError, fold, listing, quote
from jaxsketch.data._indicators import OneHot
from jaxsketch.data._numbers import BOOLEANS, MISSING, as_float, parse, to_text
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Matrix, Raw
from jaxsketch.data._readers import memory

_TYPED = (float, int, numbers.Real, Decimal, np.bool_)  # The first two only speed up the test.
_MARKS = {".": "a decimal point", ",": "a decimal comma", None: "no decimal mark"}


class Transform:
    """Applies an encoder. A few rows are read without pandas, so a request takes microseconds."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder, self._names, self._one_hot = encoder, encoder.input_names(), OneHot(encoder)
        self._gaps = {*map(fold, (*MISSING, *encoder.missing)), *map(_value_of, encoder.missing)}
        self._codes: dict[tuple[int, Callable[[str], object]], dict[object, int | None]] = {}

    def __call__(self, rows: Any) -> _scaling.Rows:
        encoder = self._encoder
        unseen: dict[str, None] = {}
        matrix = self._read(_rows.select(encoder, rows), unseen)
        may_have_gaps = bool(encoder.missing) or not np.isfinite(_scaling.values_of(matrix)).all()
        if may_have_gaps:
            lines, options = np.arange(1, matrix.shape[0] + 1), Options(missing=encoder.missing)
            Raw(self._names, matrix, lines, options=options).mark_missing(encoder.nominals)
        if encoder.sparse:
            matrix = sparse.coo_array(matrix)
        elif not isinstance(matrix, np.ndarray):
            _limits.check_cells(matrix.shape[0] * matrix.shape[1])
            matrix = matrix.toarray()
        if unseen:
            found = f"The table has no category {listing(list(unseen))}"
            warnings.warn(f"{found}; the column's mean stands in.", stacklevel=3)
        features = self._fill(matrix) if may_have_gaps else self._one_hot(matrix)
        if encoder.limits is not None:
            features = np.minimum(np.maximum(features, encoder.limits[0]), encoder.limits[1])
        return _scaling.apply(features, encoder.standardiser, encoder.scale, encoder.intercept)

    def _read(self, given: Any, unseen: dict[str, None]) -> Matrix:
        """The values and the category codes, with NaN for unknown ones."""
        if isinstance(given, list):
            nominals = self._encoder.nominals
            values = [
                cell
                if type(cell) is float and column not in nominals
                else self._value(cell, row, column, unseen)
                for row, cells in enumerate(given)
                for column, cell in enumerate(cells)
            ]
            return np.array(values, float).reshape(len(given), len(self._names))
        if type(given) is np.ndarray and not self._encoder.nominals:
            return given.astype(float)
        raw, converted = memory.from_matrix(given), {}
        for column in sorted({*raw.texts, *raw.levels, *self._encoder.nominals}):
            series = given.iloc[:, column] if hasattr(given, "iloc") else raw.column(column)
            cells, codes = memory.distinct(series)
            first = np.zeros(len(cells), int)  # The first row of each cell, for an error's message.
            first[codes[::-1]] = np.arange(len(codes))[::-1]
            values = [self._value(cell, first[i], column, unseen) for i, cell in enumerate(cells)]
            converted[column] = np.array(values, float)[codes]
        raw.set_columns(converted.items())
        return raw.numbers

    def _value(self, cell: Any, row: int, column: int, unseen: dict[str, None]) -> float:
        if column in self._encoder.nominals:
            return self._code(cell, column, unseen)
        if isinstance(cell, _TYPED):  # The table's decimal mark applies only to text.
            try:
                return float(cell)
            except OverflowError:
                return math.inf
        text, notation = _text(cell), self._encoder.notations.get(column, Notation())
        if fold(text) in self._gaps:
            return math.nan
        if not math.isnan(value := _number(text, notation)):
            return value
        unit = f"the unit {quote(notation.unit)}" if notation.unit else "no unit"
        style = f"as the table writes them, with {_MARKS[notation.decimal]} and {unit}"
        problem = "is complex" if isinstance(cell, complex) else f"is not a number {style}"
        name = quote(self._names[column])
        raise DataError(f"Row {row + 1}, column {name}: {quote(text)} {problem}.")

    def _code(self, cell: Any, column: int, unseen: dict[str, None]) -> float:
        nominal, text = self._encoder.nominals[column], _text(cell)
        # A number matches even an exact category, since a parser may have turned "007" into 7.
        for key in (str,) if nominal.exact and isinstance(cell, str) else (str, fold, _value_of):
            if (column, key) not in self._codes:
                self._codes[column, key] = _codes_by(nominal.levels, key)
            code = self._codes[column, key].get(key(text))
            if code is not None and (text or isinstance(cell, str)):
                return code
        if fold(text) in self._gaps or _value_of(text) in self._gaps:
            return len(nominal.levels) if nominal.has_gaps else math.nan
        if nominal.is_pooled:
            return len(nominal.levels) - 1
        unseen[f"{quote(text)} in {quote(self._names[column])}"] = None
        return math.nan

    def _fill(self, cells: Any) -> Matrix:
        """The features before scaling. A NaN is replaced by the means of its column's features."""
        encoder, starts = self._encoder, self._encoder.starts()
        if isinstance(cells, np.ndarray):
            is_gap = np.repeat(np.isnan(cells), np.diff(starts), axis=1)
            return np.where(is_gap, encoder.means, self._one_hot(cells))
        gaps = sparse.csr_array((np.isnan(cells.data) * 1.0, cells.coords), shape=cells.shape)
        gaps.eliminate_zeros()
        np.nan_to_num(cells.data, copy=False)
        shape = len(encoder.inputs), starts[-1]
        means = sparse.csr_array((encoder.means, np.arange(starts[-1]), starts), shape)
        return self._one_hot(cells) + gaps @ means


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    return to_text(float(cell) if isinstance(cell, np.floating) else cell).strip()


def _number(text: str, notation: Notation) -> float:
    """The value of text in a column's notation, or NaN if it has none or could have two."""
    if notation.decimal == "." and "_" not in text and not math.isnan(plain := as_float(text)):
        return plain
    unit, point, comma = parse(text)
    if unit not in ("", notation.unit) or (not notation.decimal and abs(point - comma) > 0):
        return math.nan
    has_comma = notation.decimal == "," or (not notation.decimal and math.isnan(point))
    return BOOLEANS.get(text.lower(), comma if has_comma else point)


def _codes_by(levels: tuple[str, ...], key: Callable[[str], object]) -> dict[object, int | None]:
    """Each level's code under its `key`. A key that several levels share has the code None."""
    codes: dict[object, int | None] = {}
    for code, own in enumerate(map(key, levels)):
        codes[own] = None if own in codes else code
    return codes


def _value_of(text: str) -> object:
    """The number or time that `text` stands for, so that 2 matches 2.0."""
    with contextlib.suppress(ArithmeticError):
        if (number := Decimal(BOOLEANS.get(text.lower(), text))).is_finite():
            return number
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    return text
