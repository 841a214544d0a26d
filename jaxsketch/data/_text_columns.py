"""Decide whether a column of text holds numbers or categories, and read the numbers."""

import contextlib
import functools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsketch.data._errors import quote
from jaxsketch.data._numbers import BOOLEANS, Notation, parse
from jaxsketch.data._raw import Raw
from jaxsketch.data._screening import FEW_CATEGORIES

_ORDINALS = ("st", "nd", "rd", "th")
_MULTIPLE = re.compile(
    "(k|m|mm|mn|mio|mrd|tsd|b|bn|thousand|million|billion|万|億)(eur|usd|gbp|chf)?", re.IGNORECASE
)


def parse_all(cells: Iterable[str]) -> np.ndarray:
    """A record for each cell, with its "unit", and its values under the marks "." and ","."""
    return np.fromiter(map(parse, cells), [("unit", object), (".", float), (",", float)])


def marks_that_fit(parsed: np.ndarray) -> set[str]:
    """The decimal marks under which every one of these cells is a number."""
    return {mark for mark in ".," if not np.isnan(parsed[mark]).any()}


def marks_of(raw: Raw, characters: str, but: int | None = None) -> set[str]:
    """The decimal marks that the columns imply, judged by their cells with these `characters`."""
    texts = [text for column, text in raw.texts.items() if column != but]
    samples = (
        text.filter(pc.match_substring(text, c))[:1000] for text in texts for c in characters
    )
    fitting = (marks_that_fit(parse_all(sample.to_pylist())) for sample in samples)
    return {marks.pop() for marks in fitting if len(marks) == 1}


def plain_numbers(raw: Raw, column: int) -> np.ndarray | None:
    """The column's values if all are plain floats such as -1.5e3, and otherwise None."""
    with contextlib.suppress(pa.ArrowInvalid):
        return np.array(raw.texts[column].cast(pa.float64()))
    return None


def required_numbers(raw: Raw, column: int, purpose: str, *, fractions: bool = False) -> np.ndarray:
    """Read a column that must hold numbers, with NaN for missing ones. Errors name `purpose`.

    With `fractions` the absolute size matters, so 5% is 0.05 and 5k is refused. Otherwise % and k
    are dropped like any other unit. Categories such as {2, 1} are read as numbers, not as codes.
    """
    if column not in raw.texts and column not in raw.levels:
        return raw.checked(raw.column(column), column)
    reader, name = TextColumns(raw), quote(raw.names[column])
    values = reader.numbers(column, purpose)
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


class TextColumns:
    """Reads numbers from a table's text, with its other columns as a guide to the decimal mark."""

    def __init__(self, raw: Raw) -> None:
        self._raw, self._decimal = raw, raw.options.decimal
        self._marks = functools.cache(functools.partial(marks_of, raw))
        # Whether there is no reason to suspect that 1.234 means 1234.
        self._has_points = self._decimal == "." or (
            not self._decimal and raw.point_is_decimal and "," not in self._marks(",")
        )
        self.notations: dict[int, Notation] = {}  # Plain numbers get no entry.

    def numbers(self, column: int, purpose: str = "") -> np.ndarray | None:
        """The column's values, with NaN for missing ones, or None if it holds categories.

        If there is a `purpose` that needs numbers, categories are an error that names it.
        """
        raw = self._raw
        plain = plain_numbers(raw, column) if self._has_points and column in raw.texts else None
        if plain is not None:
            return plain
        cells, codes = raw.distinct(column)
        present = np.array([cell.lower() not in raw.options.gaps for cell in cells])
        if all(cells[index].lower() in BOOLEANS for index in np.flatnonzero(present)):
            return np.where(present, [cell.lower() == "true" for cell in cells], np.nan)[codes]

        parsed, weights = parse_all(cells), np.bincount(codes) * present
        numeric = present & ~(np.isnan(parsed["."]) & np.isnan(parsed[","]))
        unit_codes, units = pd.factorize(parsed["unit"])
        commonest = np.bincount(unit_codes, weights * numeric).argmax()
        unit, fits = units[commonest], numeric & (unit_codes == commonest)
        # Many numbers in several units are measurements, but a few, such as 1A, are categories.
        is_numeric = (
            2 * weights[fits].sum() >= weights.sum()
            or 2 * fits.sum() > present.sum()
            or numeric.sum() > max(FEW_CATEGORIES, present.sum() / 2)
        )
        if not purpose and (unit in _ORDINALS or not is_numeric):
            return None

        mark = self._mark(column, parsed, fits, codes)
        values = np.where(fits, parsed[mark or "."], np.nan)
        if (invalid := (present & np.isnan(values))[codes]).any():
            row, total = int(invalid.argmax()), int(invalid.sum())
            problem = self._problem(quote(cells[codes[row]]), fits[codes[row]], purpose, row)
            more = f" There are {total:,} such cells." * (total > 1)
            raise raw.cell_error(row, column, problem + more)
        self.notations[column] = Notation(unit, mark)
        if unit:
            name = quote(raw.names[column])
            raw.notes.append(f"Read {name} as numbers, without the unit {quote(unit)}.")
        return values[codes]

    def _mark(
        self, column: int, parsed: np.ndarray, fits: np.ndarray, codes: np.ndarray
    ) -> str | None:
        """The decimal mark from the options, the column or the table. None if none is needed."""
        raw, differ = self._raw, fits & (parsed["."] != parsed[","])
        if not differ.any():
            return "." if self._has_points else self._decimal
        failures = {mark: np.isnan(parsed[mark][fits]).sum() for mark in ".,"}
        mark = self._decimal or min(failures, key=failures.__getitem__)
        if not self._decimal and not any(failures.values()):
            row = int(differ[codes].argmax())
            cell, value = raw.strings(column)[row], parsed[codes[row]]
            marks = {"."} if "," not in cell and self._has_points else self._marks(",.")
            if len(marks) != 1:
                remedy = "Give the decimal mark with --decimal point or --decimal comma."
                problem = f"{quote(cell)} could be {value['.']:.15g} or {value[',']:.15g}."
                raise raw.cell_error(row, column, f"{problem} {remedy}")
            (mark,) = marks
            if mark not in cell:
                raw.notes.append(
                    f"Read {quote(cell)} in {quote(raw.names[column])} as {value[mark]:.15g}, going"
                    " by the other columns; --decimal overrides this."
                )
        if mark == ",":
            raw.notes.append("Read commas in numbers as decimal marks.")
        return mark

    def _problem(self, cell: str, has_other_mark: bool, purpose: str, row: int) -> str:
        if has_other_mark:
            others = "--decimal gives" if self._decimal else "the rest"
            return f"{cell} has another decimal mark than {others}. Correct it."
        if purpose:
            return f"{cell} is not a number, and {purpose} needs numbers."
        header = ", --skip-rows if the header is not the line above" if row == 0 else ""
        return (
            f"{cell} is not a number like the rest. Correct it, or use --missing {cell} if it marks"
            f" a gap{header}, --categorical if the column holds categories, or --drop."
        )
