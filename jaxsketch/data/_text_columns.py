"""Decide whether a column of text holds numbers or categories, and read the numbers."""

import contextlib
import functools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsketch.data._encoder import Notation
from jaxsketch.data._errors import quote
from jaxsketch.data._numbers import BOOLEANS, MISSING, parse
from jaxsketch.data._raw import Raw
from jaxsketch.data._screening import FEW_CATEGORIES

_ORDINALS = ("st", "nd", "rd", "th")
_MULTIPLE = re.compile(
    "(k|m|mm|mn|mio|mrd|tsd|b|bn|thousand|million|billion|万|億)(eur|usd|gbp|chf)?", re.IGNORECASE
)


class Parsed:
    """Cells parsed under both decimal marks, before one of the marks is chosen."""

    def __init__(self, cells: Iterable[str]) -> None:
        table = np.fromiter(map(parse, cells), [("unit", object), (".", float), (",", float)])
        self.units, self.point, self.comma = table["unit"], table["."], table[","]
        self.is_number = ~(np.isnan(self.point) & np.isnan(self.comma))

    def votes(self, among: np.ndarray) -> dict[str, int]:
        """Count for each decimal mark the cells that make sense with it alone, if any do."""
        votes = {".": among & np.isnan(self.comma), ",": among & np.isnan(self.point)}
        return {mark: int(cells.sum()) for mark, cells in votes.items() if cells.any()}


def plain_numbers(raw: Raw, column: int) -> np.ndarray | None:
    """The column's values if all are plain floats such as -1.5e3, and otherwise None."""
    with contextlib.suppress(pa.ArrowInvalid):
        return np.array(raw.texts[column].cast(pa.float64()))
    return None


def required_numbers(raw: Raw, column: int, purpose: str, *, fractions: bool = False) -> np.ndarray:
    """Read a column that must hold numbers, with NaN for missing ones. Errors name `purpose`.

    With `fractions` the absolute size matters, so 5% is 0.05 and 5k is refused. Otherwise % and k
    are dropped like any other unit. Categories such as {2, 1} mean those numbers.
    """
    if column not in raw.texts and column not in raw.levels:
        return raw.checked(raw.column(column), column)
    reader, name = TextColumns(raw), quote(raw.names[column])
    values = reader.numbers(column, required=purpose)
    assert values is not None
    unit = reader.notations.get(column, Notation()).unit
    if fractions and unit == "%":
        raw.notes[-1] = f"Read the percentages in {name} as fractions: 1% is 0.01."
        values /= 100
    if fractions and _MULTIPLE.fullmatch(unit.strip("$€£¥₹")):
        problem = "the letters in {} may be a unit or a multiple. Write the plain number."
        raw.refuse(~np.isnan(values), column, problem, raw.strings(column))
    return raw.checked(values, column)


def complete_numbers(raw: Raw, column: int) -> np.ndarray:
    """Read a column such as the rewards, in which no value may be missing."""
    values = required_numbers(raw, column, "this column", fractions=True)
    problem = "the value is missing, and this column cannot be filled in."
    raw.refuse(np.isnan(values), column, problem)
    return values


def marks_of(raw: Raw, characters: str, but: int | None = None) -> set[str]:
    """The decimal marks that are certain from the table's numbers that hold these characters."""
    marks: set[str] = set()
    for text in (text for column, text in raw.texts.items() if column != but):
        for character in characters:
            parsed = Parsed(text.filter(pc.match_substring(text, character))[:1000].to_pylist())
            marks.update(parsed.votes(parsed.is_number) if parsed.is_number.all() else ())
    return marks


class TextColumns:
    """Reads numbers from a table's text, with its other columns as a guide to the decimal mark."""

    def __init__(self, raw: Raw) -> None:
        self._raw, self._decimal = raw, raw.options.decimal
        self._gaps = {*MISSING, *map(str.lower, raw.options.missing)}
        self._marks = functools.cache(functools.partial(marks_of, raw))
        # Whether there is no reason to suspect that 1.234 means 1234.
        self._has_points = self._decimal == "." or (
            not self._decimal and raw.point_is_decimal and "," not in self._marks(",")
        )
        self.notations: dict[int, Notation] = {}  # Plain numbers get no entry.

    def numbers(
        self, column: int, *, required: str = "", lenient: bool = False
    ) -> np.ndarray | None:
        """The column's values, with NaN for missing ones, or None if it holds categories.

        Args:
            column: The column's index.
            required: The flag that needs numbers here, so that categories are an error.
            lenient: Whether numbers mixed with words are categories, and not an error.
        """
        raw = self._raw
        plain = plain_numbers(raw, column) if self._has_points and column in raw.texts else None
        if plain is not None:
            return plain
        cells, codes = raw.distinct(column)
        present = np.array([cell.lower() not in self._gaps for cell in cells])
        if not lenient and all(c.lower() in BOOLEANS or c.lower() in self._gaps for c in cells):
            return np.where(present, [cell.lower() == "true" for cell in cells], np.nan)[codes]

        parsed, weights = Parsed(cells), np.bincount(codes) * present
        numeric = parsed.is_number & present
        unit_codes, units = pd.factorize(parsed.units)
        commonest = np.bincount(unit_codes, weights * numeric).argmax()
        unit, fits = units[commonest], numeric & (unit_codes == commonest)
        if lenient and (unit or (present & ~fits).any()):
            return None
        # Many numbers in several units are measurements, but a few, such as 1A, are categories.
        is_numeric = (
            2 * weights[fits].sum() >= weights.sum()
            or 2 * fits.sum() > present.sum()
            or numeric.sum() > max(FEW_CATEGORIES, present.sum() / 2)
        )
        if not required and (unit in _ORDINALS or not is_numeric):
            return None

        mark = self._mark(column, parsed, fits, codes)
        values = np.where(fits, parsed.comma if mark == "," else parsed.point, np.nan)
        if (invalid := (present & np.isnan(values))[codes]).any():
            if lenient:
                return None
            row, total = int(invalid.argmax()), int(invalid.sum())
            problem = self._problem(cells[codes[row]], fits[codes[row]], required, row)
            more = f" There are {total:,} such cells." * (total > 1)
            raise raw.cell_error(row, column, problem + more)
        self.notations[column] = Notation(unit, mark)
        if unit:
            name = quote(raw.names[column])
            raw.notes.append(f"Read {name} as numbers, without the unit {quote(unit)}.")
        return values[codes]

    def _mark(self, column: int, parsed: Parsed, fits: np.ndarray, codes: np.ndarray) -> str | None:
        """The decimal mark from the options, the column or the table. None if none is needed."""
        raw, differ = self._raw, fits & (parsed.point != parsed.comma)
        if not differ.any():
            return "." if self._has_points else self._decimal
        votes = parsed.votes(fits)
        mark = self._decimal or max(votes, key=votes.__getitem__, default=None)
        if mark is None:
            row = int(differ[codes].argmax())
            _, point, comma = parse(cell := raw.strings(column)[row])
            marks = {"."} if "," not in cell and self._has_points else self._marks(",.")
            if len(marks) != 1:
                remedy = "Give the decimal mark with --decimal point or --decimal comma."
                problem = f"{quote(cell)} could be {point:.15g} or {comma:.15g}. {remedy}"
                raise raw.cell_error(row, column, problem)
            (mark,) = marks
            if mark not in cell:
                raw.notes.append(
                    f"Read {quote(cell)} in {quote(raw.names[column])} as"
                    f" {point if mark == '.' else comma:.15g}, going by the other columns;"
                    " --decimal says otherwise."
                )
        if mark == ",":
            raw.notes.append("Read commas in numbers as decimal marks.")
        return mark

    def _problem(self, cell: str, has_other_mark: bool, required: str, row: int) -> str:
        if has_other_mark and self._decimal:
            return f"{quote(cell)} is not a number with this --decimal."
        if has_other_mark:
            return f"{quote(cell)} has another decimal mark than the rest. Correct it."
        if required:
            return f"{quote(cell)} is not a number, and {required} needs numbers."
        header = ", --skip-rows if the header is not the line above" if row == 0 else ""
        return (
            f"{quote(cell)} is not a number like the rest. Correct it, or use --missing"
            f" {quote(cell)} if it marks a gap{header}, --categorical if the column holds"
            " categories, or --drop."
        )
