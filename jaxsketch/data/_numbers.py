"""Parse numbers as people write them, with decimal commas, grouped digits and units."""

import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("", "?", "na", "n/a", "nan", "null", "#n/a", "<na>")

_GAP = "[ '’\u00a0\u2009\u202f]"
_CURRENCY = "[$€£¥₹]"


def _pattern(decimal: str, group: str) -> str:
    plain = rf"(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    groups = rf"(?:(?:[{group}][0-9]{{2}})*(?:[{group}][0-9]{{3}})+|(?:{_GAP}[0-9]{{3}})+)"
    return rf"[+-]?(?:{plain}|[1-9][0-9]{{0,2}}{groups}(?:[{decimal}][0-9]*)?)"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER = f"(?:{_NUMBER['.']}|{_NUMBER[',']})"
_WITH_UNIT = (
    rf"^(?P<sign>-?)(?P<before>{_CURRENCY}?) ?(?P<number>{_EITHER})"
    rf"[ \x{{a0}}]?(?P<after>(?:[%°\pL]|{_CURRENCY})[\pL/²³]{{0,7}})?$"
)
_ROUGHLY = re.compile(
    r"(?!\([^)]*$)"  # An unclosed bracket begins an interval such as (0, 10], and is no minus sign.
    rf"[(−-]?{_CURRENCY}? ?{_EITHER}(?:[)-]|\s?[%€]|\s[^\W\d]{{1,8}})?"
)


class Parsed(NamedTuple):
    """Cells parsed under both decimal marks, before one of the marks is chosen."""

    units: pa.Array  # The text around each number, such as "$" or "kg".
    point: np.ndarray  # The value with a decimal point, or NaN if the cell is not valid with one.
    comma: np.ndarray  # The same with a decimal comma.

    @property
    def is_number(self) -> np.ndarray:
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    def votes(self, among: np.ndarray) -> dict[str, int]:
        """For each decimal mark, the number of cells that make sense with it alone."""
        return {
            ".": int(np.sum(among & np.isnan(self.comma))),
            ",": int(np.sum(among & np.isnan(self.point))),
        }


def looks_like_number(cell: str) -> bool:
    """A quick and lenient test of one cell, used to find the layout of a file."""
    return _ROUGHLY.fullmatch(cell) is not None


def to_mask(array: pa.Array) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


def is_one_of(text: pa.Array, markers: Iterable[str]) -> np.ndarray:
    """A mask of the cells that equal one of `markers`, ignoring case."""
    wanted = pa.array([marker.lower() for marker in markers], pa.large_string())
    return to_mask(pc.is_in(pc.utf8_lower(text), wanted))


def marker_values(markers: Iterable[str]) -> list[float]:
    """Those `markers` of a missing value that are numbers, such as -999."""
    values = []
    for marker in markers:
        with contextlib.suppress(ValueError):
            values.append(float(marker))
    return values


def plain_numbers(text: pa.Array) -> np.ndarray | None:
    """The values of `text` if all are plain floats such as -1.5e3, and otherwise None."""
    with contextlib.suppress(pa.ArrowInvalid):
        return np.array(text.cast(pa.float64()))
    return None


def parse(text: pa.Array) -> Parsed:
    """Parse every cell with a decimal point and with a decimal comma."""
    wide = pc.match_substring_regex(text, r"^[ -~\x{ff01}-\x{ff5e}]+$")
    text = pc.if_else(wide, pc.utf8_normalize(text, "NFKC"), text)
    text = pc.replace_substring(text, "−", "-")
    # Accountants' negatives: (1.5) and 1.5-.
    text = pc.replace_substring_regex(text, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
    sign, before, number, after = (
        part.fill_null("") for part in pc.extract_regex(text, _WITH_UNIT).flatten()
    )
    nothing = pa.scalar("", text.type)
    digits = pc.binary_join_element_wise(sign, number, nothing)
    units = pc.binary_join_element_wise(before, after, nothing)
    return Parsed(units, _values(digits, "."), _values(digits, ","))


def _values(digits: pa.Array, decimal: str) -> np.ndarray:
    valid = pc.match_substring_regex(digits, f"^{_NUMBER[decimal]}$")
    bare = pc.replace_substring_regex(digits.filter(valid), f"[^0-9eE{decimal}+-]", "")
    values = np.full(len(digits), np.nan)
    values[to_mask(valid)] = pc.replace_substring(bare, ",", ".").cast(pa.float64())
    return values
