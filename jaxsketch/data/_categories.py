"""Encode a column's values as indices into a list of its categories, and find them again."""

import contextlib
import datetime
import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxsketch.data._errors import fold, listing, quote
from jaxsketch.data._numbers import BOOLEANS, as_float


class Categories(NamedTuple):
    codes: np.ndarray  # Floats, with NaN for a missing value.
    levels: tuple[str, ...]
    notes: tuple[str, ...] = ()


def from_numbers(values: np.ndarray) -> Categories:
    present = ~np.isnan(values)
    codes = np.full(len(values), np.nan)
    distinct, codes[present] = np.unique(values[present], return_inverse=True)
    return Categories(codes, tuple(repr(x + 0.0).removesuffix(".0") for x in distinct.tolist()))


def from_text(
    name: str, cells: list[str], indices: np.ndarray, missing: Iterable[str], *, exact: bool = False
) -> Categories:
    """The sorted categories of `cells[indices]`, each in its commonest spelling.

    Case and spacing matter if `exact`. Numbers come first and by value, so that 2 precedes 10.
    """
    gaps = {fold(marker) for marker in missing}
    groups: dict[str, list[int]] = {}
    for index in np.argsort(-np.bincount(indices), kind="stable").tolist():
        folded = fold(cells[index])
        if folded not in gaps:
            groups.setdefault(cells[index] if exact else folded, []).append(index)
    ordered = [groups[key] for key in sorted(groups, key=_order)]
    codes = np.full(len(cells), np.nan)
    for code, group in enumerate(ordered):
        codes[group] = code
    merged = [" = ".join(quote(cells[i]) for i in group[:4]) for group in ordered if len(group) > 1]
    note = (
        f"Merged values of {quote(name)} that differ only in case or spaces: {listing(merged, 3)}."
        " --categorical takes a column as it is written."
    )
    levels = tuple(cells[group[0]] for group in ordered)
    return Categories(codes[indices], levels, (note,) if merged else ())


def _order(level: str) -> tuple[float, str]:
    return np.inf if math.isnan(value := as_float(level)) else value, level


class Lookup:
    """Finds a category by its exact text, then ignoring case, and then by its `canonical` form."""

    def __init__(self, levels: Sequence[str]) -> None:
        self._codes: dict[Callable[[str], object], dict[object, int | None]] = {}
        for form in (str, fold, canonical):
            codes = self._codes[form] = {}
            for code, key in enumerate(map(form, levels)):
                codes[key] = None if key in codes else code  # A shared form identifies no category.

    def find(self, text: str, *, exact: bool = False) -> int | None:
        for form, codes in self._codes.items():
            if (code := codes.get(form(text))) is not None or exact:
                return code
        return None


def canonical(text: str) -> object:
    """The number or the time that `text` stands for, or else the text with its case folded."""
    with contextlib.suppress(ArithmeticError):
        if (number := Decimal(BOOLEANS.get(text.lower(), text))).is_finite():
            return number
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    return fold(text)
