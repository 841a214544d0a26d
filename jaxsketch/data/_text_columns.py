"""Decide whether a column of text holds numbers or categories, and read the numbers."""

import functools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsketch.data import _numbers
from jaxsketch.data._encoder import Notation
from jaxsketch.data._errors import quote
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._screening import FEW_CATEGORIES

_ORDINALS = ("st", "nd", "rd", "th")
_MULTIPLE = re.compile(
    "(k|m|mm|mn|mio|mrd|tsd|b|bn|thousand|million|billion|万|億)(eur|usd|gbp|chf)?", re.IGNORECASE
)


def required_numbers(
    raw: Raw, column: int, options: Options, purpose: str, *, fractions: bool = False
) -> np.ndarray:
    """Read a column that must hold numbers, with NaN for missing ones. Errors name `purpose`."""
    if column in raw.levels:  # Categories such as {2, 1} mean those numbers, not their indices.
        codes, levels = raw.column(column), raw.levels[column]
        indices = np.nan_to_num(codes, nan=len(levels)).astype(int)
        raw.texts[column] = pa.array([*levels, ""], pa.large_string()).take(indices)
    if column in raw.texts:
        values = TextColumns(raw, options).numbers(column, required=purpose, fractions=fractions)
        assert values is not None
    else:
        values = raw.column(column)
    return raw.checked(values, column, options.missing)


def complete_numbers(raw: Raw, column: int, options: Options) -> np.ndarray:
    """Read a column such as the rewards, in which no value may be missing."""
    values = required_numbers(raw, column, options, "this column", fractions=True)
    if np.isnan(values).any():
        problem = "the value is missing, and this column cannot be filled in."
        raise raw.cell_error(int(np.isnan(values).argmax()), column, problem)
    return values


class TextColumns:
    """Reads numbers from a table's text, with its other columns as a guide to the decimal mark."""

    def __init__(self, raw: Raw, options: Options) -> None:
        self._raw, self._options = raw, options
        self._markers = (*_numbers.MISSING, *options.missing)
        self.notations: dict[int, Notation] = {}  # Plain numbers get no entry.

    def numbers(
        self, column: int, *, required: str = "", lenient: bool = False, fractions: bool = False
    ) -> np.ndarray | None:
        """The column's values, with NaN for missing ones, or None if it holds categories.

        Args:
            column: One of the table's `texts`.
            required: The flag that needs numbers here, so that categories are an error.
            lenient: Whether numbers mixed with words are categories, and not an error.
            fractions: Whether the absolute size matters, so that 5% is 0.05 and 5k is refused.
                Otherwise % and k are dropped like any other unit.
        """
        text = self._raw.texts[column]
        if self._points_are_decimal:
            plain = _numbers.plain_numbers(text)
            if plain is not None:
                return plain
        encoded = text.dictionary_encode()
        cells, codes = encoded.dictionary, encoded.indices.to_numpy()
        present = ~_numbers.is_one_of(cells, self._markers)
        if not lenient and _numbers.is_one_of(cells, ("true", "false"))[present].all():
            return np.where(present, _numbers.is_one_of(cells, ("true",)), np.nan)[codes]

        parsed = _numbers.parse(cells)
        weights = np.bincount(codes, minlength=len(cells)) * present
        numeric = parsed.is_number & present
        unit, in_unit = _commonest(parsed.units, weights * numeric)
        fits = numeric & in_unit
        if lenient and (unit or (present & ~fits).any()):
            return None
        is_numeric = _mostly_numbers(fits, weights) or _many_numbers(numeric, present)
        if not required and (unit in _ORDINALS or not is_numeric):
            return None

        mark = self._mark(column, parsed, fits, codes)
        values = np.where(fits, parsed.comma if mark == "," else parsed.point, np.nan)
        self.notations[column] = Notation(unit, mark)
        invalid = (present & np.isnan(values))[codes]
        if invalid.any():
            if lenient:
                return None
            row = int(invalid.argmax())
            problem = self._not_a_number(
                column, row, int(invalid.sum()), bool(fits[codes[row]]), required
            )
            raise self._raw.cell_error(row, column, problem)
        name = quote(self._raw.names[column])
        if fractions and unit == "%":
            self._raw.notes.append(f"Read the percentages in {name} as fractions: 1% is 0.01.")
            return values[codes] / 100
        if fractions and _MULTIPLE.fullmatch(unit.strip("$€£¥₹")):
            row = int(fits[codes].argmax())
            cell = quote(text[row].as_py())
            problem = f"the letters in {cell} may be a unit or a multiple. Write the plain number."
            raise self._raw.cell_error(row, column, problem)
        if unit:
            self._raw.notes.append(f"Read {name} as numbers, without the unit {quote(unit)}.")
        return values[codes]

    def marks_beside(self, column: int) -> set[str]:
        """The decimal marks of the table's other numbers. A typed fraction counts as a point."""
        marks = self._marks(",", but=column) | self._marks(".", but=column)
        numbers = self._raw.numbers
        values = numbers if isinstance(numbers, np.ndarray) else numbers.data
        return marks | {"."} if np.any(np.modf(values)[0] > 0) else marks

    def _mark(
        self, column: int, parsed: _numbers.Parsed, fits: np.ndarray, codes: np.ndarray
    ) -> str | None:
        """The decimal mark from the options, the column or the table. None if none is needed."""
        point, comma = parsed.point, parsed.comma
        differ = fits & (point != comma)
        if not differ.any():
            return "." if self._points_are_decimal else self._options.decimal
        votes = parsed.votes(fits)
        mark = self._options.decimal
        if mark is None and any(votes.values()):
            mark = max(votes, key=votes.__getitem__)
        if mark is None:
            row = int(differ[codes].argmax())
            cell = self._raw.texts[column][row].as_py()
            usual = "," not in cell and self._points_are_decimal
            marks = {"."} if usual else self._table_marks
            if len(marks) != 1:
                raise self._raw.cell_error(
                    row,
                    column,
                    f"{quote(cell)} could be {point[codes[row]]:.15g} or {comma[codes[row]]:.15g}."
                    " Give the decimal mark with --decimal point or --decimal comma.",
                )
            (mark,) = marks
            if mark not in cell:
                value = (point if mark == "." else comma)[codes[row]]
                self._raw.notes.append(
                    f"Read {quote(cell)} in {quote(self._raw.names[column])} as {value:.15g},"
                    " going by the other columns; --decimal says otherwise."
                )
        if mark == ",":
            self._raw.notes.append("Read commas in numbers as decimal marks.")
        return mark

    @functools.cached_property
    def _points_are_decimal(self) -> bool:
        """Whether there is no reason to suspect that 1.234 means 1234."""
        if self._options.decimal:
            return self._options.decimal == "."
        return self._raw.point_is_decimal and "," not in self._marks(",")

    @functools.cached_property
    def _table_marks(self) -> set[str]:
        return self._marks(",") | self._marks(".")

    def _marks(self, character: str, but: int | None = None) -> set[str]:
        """The decimal marks that are certain from the table's numbers that hold `character`."""
        marks: set[str] = set()
        for text in (text for column, text in self._raw.texts.items() if column != but):
            cells = text.filter(pc.match_substring(text, character))[:1000]
            if len(cells) and (parsed := _numbers.parse(cells)).is_number.all():
                votes = parsed.votes(parsed.is_number)
                marks.update(mark for mark in votes if votes[mark])
        return marks

    def _not_a_number(
        self, column: int, row: int, total: int, other_mark: bool, required: str
    ) -> str:
        cell = quote(self._raw.texts[column][row].as_py())
        more = f" ({total:,} such cells)" if total > 1 else ""
        if other_mark:
            if self._options.decimal:
                return f"{cell} is not a number with this --decimal{more}."
            return f"{cell} has another decimal mark than the rest{more}. Correct it."
        if required:
            return f"{cell} is not a number{more}, and {required} needs numbers."
        header = ", --skip-rows if the header is not the line above" if row == 0 else ""
        return (
            f"{cell} is not a number like the rest{more}. Correct it, or use --missing {cell} if"
            f" it marks a gap{header}, --categorical if the column holds categories, or --drop."
        )


def _commonest(text: pa.Array, weights: np.ndarray) -> tuple[str, np.ndarray]:
    """The value of `text` with the most weight, and a mask of the cells that hold it."""
    encoded = text.dictionary_encode()
    codes = encoded.indices.to_numpy()
    best = np.bincount(codes, weights).argmax()
    return encoded.dictionary[best].as_py(), codes == best


def _mostly_numbers(fits: np.ndarray, weights: np.ndarray) -> bool:
    """Whether numbers in one unit make up half of the cells, or most of the distinct values."""
    by_cells = 2 * weights[fits].sum() >= weights.sum()
    return bool(by_cells or 2 * fits.sum() > np.count_nonzero(weights))


def _many_numbers(numeric: np.ndarray, present: np.ndarray) -> bool:
    """Whether the column holds measurements in several units. A few, like 1A, are categories."""
    return bool(numeric.sum() > max(FEW_CATEGORIES, present.sum() / 2))
