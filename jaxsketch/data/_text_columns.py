"""Decide whether a column of text holds numbers or categories, and refuse what is neither."""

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

_FEW = 20  # so few spellings, such as 1A, 1B and 2C, are categories and not measurements
_ORDINALS = ("st", "nd", "rd", "th")
_MULTIPLE = re.compile(
    "(k|m|mm|mn|mio|mrd|tsd|b|bn|thousand|million|billion|万|億)(eur|usd|gbp|chf)?", re.IGNORECASE
)


class TextColumns:
    """Reads numbers from a table's text, with its other columns as a guide to the decimal mark."""

    def __init__(self, raw: Raw, options: Options) -> None:
        self._raw, self._options = raw, options
        self._markers = (*_numbers.MISSING, *options.missing)
        self.notations: dict[int, Notation] = {}  # of the columns read, unless they were plain

    def numbers(
        self, column: int, *, required: str = "", lenient: bool = False, fractions: bool = False
    ) -> np.ndarray | None:
        """The column's values, with NaN for missing ones, or None if it holds categories.

        Args:
            column: One of the table's `texts`.
            required: The flag that needs numbers here, so that categories are an error.
            lenient: Whether numbers mixed with words are categories, and not an error.
            fractions: Whether the size matters, so that 5% is 0.05 and 5k is refused. If not,
                these are units like any other.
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

        spelling = _numbers.spell(cells)
        weights = np.bincount(codes, minlength=len(cells)) * present
        numeric = spelling.is_number & present
        unit, in_unit = _commonest(spelling.units, weights * numeric)
        fits = numeric & in_unit
        if lenient and (unit or (present & ~fits).any()):
            return None
        quantities = _mostly(fits, weights) or _many(numeric, present)
        if not required and (unit in _ORDINALS or not quantities):
            return None

        mark = self._mark(column, spelling, fits, codes)
        values = np.where(fits, spelling.comma if mark == "," else spelling.point, np.nan)
        self.notations[column] = Notation(unit, mark)
        stray = (present & np.isnan(values))[codes]
        if stray.any():
            if lenient:
                return None
            row = int(stray.argmax())
            problem = self._stray(column, row, int(stray.sum()), bool(fits[codes[row]]), required)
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
        """The decimal marks of the table's other numbers. One that is not text has a point."""
        marks = self._marks(",", but=column) | self._marks(".", but=column)
        numbers = self._raw.numbers
        values = numbers if isinstance(numbers, np.ndarray) else numbers.data
        return marks | {"."} if np.any(np.modf(values)[0] > 0) else marks

    def _mark(
        self, column: int, spelling: _numbers.Spelling, fits: np.ndarray, codes: np.ndarray
    ) -> str | None:
        """The decimal mark: the caller's, the column's or the table's. None if none is needed."""
        point, comma = spelling.point, spelling.comma
        differ = fits & (point != comma)
        if not differ.any():
            return "." if self._points_are_decimal else self._options.decimal
        votes = spelling.votes(fits)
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
        note = "Read commas in numbers as decimal marks."
        if mark == "," and note not in self._raw.notes:
            self._raw.notes.append(note)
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
        """The decimal marks that the table's numbers with this character leave no doubt about."""
        marks: set[str] = set()
        for text in (text for column, text in self._raw.texts.items() if column != but):
            cells = text.filter(pc.match_substring(text, character))[:1000]
            if len(cells) and (spelling := _numbers.spell(cells)).is_number.all():
                votes = spelling.votes(spelling.is_number)
                marks.update(mark for mark in votes if votes[mark])
        return marks

    def _stray(self, column: int, row: int, total: int, other_mark: bool, required: str) -> str:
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
    """The value of `text` with the most weight, and where it stands."""
    encoded = text.dictionary_encode()
    codes = encoded.indices.to_numpy()
    best = np.bincount(codes, weights).argmax()
    return encoded.dictionary[best].as_py(), codes == best


def _mostly(fits: np.ndarray, weights: np.ndarray) -> bool:
    """Whether numbers in one unit make up half of the cells, or most of the distinct values."""
    by_cells = 2 * weights[fits].sum() >= weights.sum()
    return bool(by_cells or 2 * fits.sum() > np.count_nonzero(weights))


def _many(numeric: np.ndarray, present: np.ndarray) -> bool:
    """Whether the column is full of measurements, though in several units."""
    return bool(numeric.sum() > max(_FEW, present.sum() / 2))
