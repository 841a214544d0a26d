"""Encode and scale new rows in the same way as a table's rows."""

import math
import numbers
import warnings
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsketch.data import _limits, _rows, _scaling
from jaxsketch.data._categories import Lookup, canonical
from jaxsketch.data._encoder import Encoder, OneHot
from jaxsketch.data._errors import DataError, fold, listing, quote
from jaxsketch.data._numbers import MISSING, Notation, as_float, to_text
from jaxsketch.data._readers import memory

_TYPED = (float, int, numbers.Real, Decimal, np.bool_)  # Listing float and int is faster.
_MARKS = {".": "a decimal point", ",": "a decimal comma", None: "no decimal mark"}


class Transform:
    """Applies an encoder. A few rows are read without pandas, so a request takes microseconds."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder, self._names, self._one_hot = encoder, encoder.input_names(), OneHot(encoder)
        self._lookups = {c: Lookup(nominal.levels) for c, nominal in encoder.nominals.items()}
        self._gaps = {key(gap) for gap in (*MISSING, *encoder.missing) for key in (fold, canonical)}
        self._markers = list(map(as_float, encoder.missing))

    def __call__(self, rows: Any) -> _scaling.Rows:
        encoder = self._encoder
        unseen: dict[str, None] = {}
        matrix = self._read(_rows.select(encoder, rows), unseen)
        if encoder.sparse:
            matrix = sparse.csr_array(matrix)
        elif not isinstance(matrix, np.ndarray):
            _limits.check_cells(math.prod(matrix.shape))
            matrix = matrix.toarray()
        values, columns = _scaling.entries(matrix)
        if self._markers:
            values[np.isin(values, self._markers) & ~self._one_hot.is_nominal[columns]] = np.nan
        if np.isinf(values).any():
            row, column = np.transpose((abs(matrix) == np.inf).nonzero())[0]
            raise self._error(row, column, "the value is infinite")
        if unseen:
            found = f"The table has no category {listing(list(unseen))}"
            warnings.warn(f"{found}; the column's mean stands in.", stacklevel=3)
        features = self._one_hot(matrix)
        values, columns = _scaling.entries(features)
        np.copyto(values, encoder.means[columns], where=np.isnan(values))
        if encoder.limits is not None:
            features = np.minimum(np.maximum(features, encoder.limits[0]), encoder.limits[1])
        return _scaling.apply(features, encoder.standardiser, encoder.scale, encoder.intercept)

    def _read(self, given: Any, unseen: dict[str, None]) -> Any:
        """A new matrix of the values and the category codes, with NaN for unknown ones."""
        nominals = self._encoder.nominals
        if isinstance(given, list):
            values = [
                cell
                if type(cell) is float and column not in nominals
                else self._value(cell, row, column, unseen)
                for row, cells in enumerate(given)
                for column, cell in enumerate(cells)
            ]
            return np.array(values, float).reshape(len(given), len(self._names))
        if type(given) is np.ndarray and not nominals:
            return given.astype(float)
        raw, converted = memory.from_matrix(given), {}
        for column in sorted({*raw.texts, *raw.levels, *nominals}):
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
        if not math.isnan(value := notation.read(text)):
            return value
        unit = f"the unit {quote(notation.unit)}" if notation.unit else "no unit"
        style = f"as the table writes them, with {_MARKS[notation.decimal]} and {unit}"
        problem = "is complex" if isinstance(cell, complex) else f"is not a number {style}"
        raise self._error(row, column, f"{quote(text)} {problem}")

    def _code(self, cell: Any, column: int, unseen: dict[str, None]) -> float:
        nominal, text, is_text = self._encoder.nominals[column], _text(cell), isinstance(cell, str)
        # A number matches even an exact category, since a parser may have turned "007" into 7.
        code = self._lookups[column].find(text, exact=nominal.exact and is_text)
        if code is not None and (text or is_text):
            return code
        if canonical(text) in self._gaps:
            return len(nominal.levels) if nominal.has_gaps else math.nan
        if nominal.is_pooled:
            return len(nominal.levels) - 1
        unseen[f"{quote(text)} in {quote(self._names[column])}"] = None
        return math.nan

    def _error(self, row: int, column: int, problem: str) -> DataError:
        return DataError(f"Row {row + 1}, column {quote(self._names[column])}: {problem}.")


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    return to_text(float(cell) if isinstance(cell, np.floating) else cell).strip()
