"""Parse numbers as people write them, with decimal commas, grouped digits and units."""

import math
import re
import unicodedata
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

MISSING = ("", "?", "na", "n/a", "nan", "null", "#n/a", "<na>")
BOOLEANS = {"true": 1.0, "false": 0.0}

_SPACER = "[ '’\u00a0\u2009\u202f]"  # It divides groups of digits, as in 1 000 and 1'000.
_CURRENCY = "[$€£¥₹]"
_LETTER = r"[^\W\d_¹²³¼-¾⁰-⁹⅐-↉]"  # Python counts these powers and fractions as part of a word.


def _pattern(decimal: str, group: str) -> str:
    plain = rf"(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    groups = rf"(?:(?:[{group}][0-9]{{2}})*(?:[{group}][0-9]{{3}})+|(?:{_SPACER}[0-9]{{3}})+)"
    return rf"[+-]?(?:{plain}|[1-9][0-9]{{0,2}}{groups}(?:[{decimal}][0-9]*)?)"


_POINT, _COMMA = re.compile(_pattern(".", ",")), re.compile(_pattern(",", "."))
_SPACERS = re.compile(_SPACER)
_WITH_UNIT = re.compile(
    rf"(-?)({_CURRENCY}?) ?([+-]?(?:[0-9.,]++|{_SPACER}[0-9])++(?:[eE][+-]?[0-9]+)?)"
    rf"[ \xa0]?((?:[%°]|{_LETTER}|{_CURRENCY})(?:{_LETTER}|[/²³]){{0,7}})?"
)
_LIKE_A_NUMBER = re.compile(
    r"(?!\([^)]*$)"  # An unclosed bracket begins an interval such as (0, 10], and is no minus sign.
    rf"[(−-]?{_CURRENCY}? ?(?:{_POINT.pattern}|{_COMMA.pattern})(?:[)-]|\s?[%€]|\s[^\W\d]{{1,8}})?"
)


class Notation(NamedTuple):
    """The unit and the decimal mark of a column of numbers that was written as text."""

    unit: str = ""
    decimal: str | None = "."  # None if no number showed the mark.

    def read(self, cell: str) -> float:
        """The value of a cell, or NaN if it is not a number or its decimal mark is ambiguous."""
        if self.decimal == "." and "_" not in cell and not math.isnan(plain := as_float(cell)):
            return plain
        unit, point, comma = parse(cell)
        if unit not in ("", self.unit) or (not self.decimal and abs(point - comma) > 0):
            return math.nan
        has_comma = self.decimal == "," or (not self.decimal and math.isnan(point))
        return BOOLEANS.get(cell.lower(), comma if has_comma else point)


def looks_like_number(cell: str) -> bool:
    """A lenient test of one cell, used to find the layout of a file. A name such as 5km fails."""
    return _LIKE_A_NUMBER.fullmatch(cell) is not None


def parse(cell: str) -> tuple[str, float, float]:
    """Return a cell's unit, and its values with a decimal point and with a decimal comma.

    The unit is the text around the number, such as "$" or "kg". A value that is not valid is NaN.
    """
    if not cell.isascii():
        if re.fullmatch("[ -~\uff01-\uff5e]+", cell):  # These are full-width characters.
            cell = unicodedata.normalize("NFKC", cell)
        cell = cell.replace("−", "-")
    if cell.endswith((")", "-")):  # Accountants write negatives as (1.5) and 1.5-.
        cell = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", cell)
    if not (match := _WITH_UNIT.fullmatch(cell)):
        return "", math.nan, math.nan
    sign, before, digits, after = match.groups("")
    digits = sign + digits
    bare = _SPACERS.sub("", digits)
    point = float(bare.replace(",", "")) if _POINT.fullmatch(digits) else math.nan
    comma = float(bare.replace(".", "").replace(",", ".")) if _COMMA.fullmatch(digits) else math.nan
    return before + after, point, comma


def as_float(value: Any) -> float:
    """The value as a float, or NaN if it is not a number."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def to_text(value: object, decimal: str | None = None) -> str:
    """A typed cell as text that reads back as the same value."""
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating | Decimal):
        text = str(value).removesuffix(".0")
        if text[-4:-3] == "." and text[-3:].isdigit():  # 1.234 could be taken for 1234.
            text += "0"
        return text.replace(".", decimal or ".")
    return str(value)
