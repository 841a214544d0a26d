"""Read the label's column, as classes or as numbers."""

import numpy as np

from jaxsketch.data import _categories
from jaxsketch.data._categories import Categories
from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._numbers import MISSING
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._screening import FEW_CATEGORIES
from jaxsketch.data._text_columns import (
    marks_of,
    marks_that_fit,
    parse_all,
    plain_numbers,
    required_numbers,
)

_LONG_HORIZON = 1000
SETS_THE_HORIZON = "Where each class is an arm, the smallest sets the horizon."


def read(raw: Raw, column: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the labels and the names of the classes. Rows with no label are removed from `raw`.

    If the label is --categorical, its classes are taken as written: none is merged, or refused.
    """
    name, exact = quote(raw.names[column]), column in raw.flagged("categorical")
    if raw.options.numeric_label:
        if cell := _label_that_is_a_list(raw, column):
            raise DataError(
                f"The label {name} has commas, as in {quote(cell)}, where the other numbers have"
                " points. Correct it, or give --decimal comma."
            )
        return _without_missing(raw, column, required_numbers(raw, column, "--numeric-label")), ()

    codes, levels, notes = _read_classes(raw, column, exact=exact)
    raw.notes += notes
    codes = _without_missing(raw, column, codes)
    used, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    classes = tuple(levels[int(code)] for code in used)
    if len(classes) < 2:
        raise DataError(
            f"The label {name} has one class, {quote(classes[0])}."
            " Name another column with --label."
        )
    if not exact and len(classes) > max(FEW_CATEGORIES, len(codes) / 2):
        raise _not_classes(raw.names[column], len(classes), len(codes))
    if unused := sorted(set(levels) - set(classes)):
        raw.notes.append(f"Left out classes that have no rows: {quoted(unused)}.")
    rarest = int(sizes.argmin())
    smallest, usual = int(sizes[rarest]), int(np.median(np.delete(sizes, rarest)))
    if smallest == 1 or (smallest < _LONG_HORIZON and 5 * smallest <= usual):
        raw.notes.append(
            f"Class {quote(classes[rarest])} has only {count(smallest, 'row')} (first at"
            f" {raw.place(int(np.argmax(codes == rarest)))}), where others have about {usual:,}."
            f" {SETS_THE_HORIZON}"
        )
    return codes, classes


def _without_missing(raw: Raw, column: int, values: np.ndarray) -> np.ndarray:
    keep = ~np.isnan(values)
    lost, name = len(keep) - int(keep.sum()), raw.names[column]
    # A last column with no name and few values is more likely a remark than the label.
    if lost == len(keep) or (2 * lost > len(keep) and name == default_name(column)):
        raise DataError(
            f"The label {quote(name)} is missing in {lost:,} of {count(len(keep), 'row')}."
            " Name another column with --label."
        )
    if lost:
        first = raw.place(int(keep.argmin()))
        raw.notes.append(f"Left out {count(lost, 'row')} with no label (first at {first}).")
        raw.keep_rows(keep)
    return values[keep]


def _read_classes(raw: Raw, column: int, *, exact: bool) -> Categories:
    name, missing = raw.names[column], raw.options.missing
    if column in raw.levels:
        codes, levels = raw.column(column), raw.levels[column]
        gaps = [code for code, level in enumerate(levels) if level in missing]
        return Categories(np.where(np.isin(codes, gaps), np.nan, codes), levels)
    if column in raw.texts and (exact or not _holds_numbers(raw, column)):
        # "NA" and "null" may be real classes, so fewer markers mean a missing label.
        found = _categories.from_text(name, *raw.distinct(column), ("", "?", *missing), exact=exact)
        del raw.texts[column]  # Its commas must not decide the other columns' decimal mark.
        raw.notes += [
            f"{quote(level)} is taken as a class; --missing {quote(level)} leaves its rows out."
            for level in found.levels
            if fold(level) in MISSING
        ]
        return found
    values = required_numbers(raw, column, "the label")
    found = _categories.from_numbers(values)
    if not exact and len(found.levels) > FEW_CATEGORIES and np.any(values % 1 > 0):
        raise _not_classes(name, len(found.levels), len(values))
    spellings = raw.texts[column].filter(~np.isnan(values)).unique() if column in raw.texts else ()
    if len(spellings) > len(found.levels):
        raw.notes.append(
            f"Merged values of {quote(name)} that are one number written in several ways."
            " --categorical takes a column as it is written."
        )
    return found


def _holds_numbers(raw: Raw, column: int) -> bool:
    """Whether every label is a number with no unit, and small enough for floats to keep apart."""
    if raw.options.decimal != "," and (plain := plain_numbers(raw, column)) is not None:
        return not np.any(abs(plain[np.isfinite(plain)]) >= 2**53)  # An infinity is refused later.
    parsed = parse_all(c for c in raw.distinct(column)[0] if c.lower() not in raw.options.gaps)
    are_exact = any((abs(parsed[mark]) < 2**53).all() for mark in raw.options.decimal or ".,")
    return are_exact and not any(parsed["unit"]) and not _label_that_is_a_list(raw, column)


def _label_that_is_a_list(raw: Raw, column: int) -> str | None:
    """A label such as 1,2, if its comma is more likely to divide a list than to mark decimals.

    A list is assumed if the other numbers have points, or if classes 1,2 and 1,20 would merge.
    """
    if raw.options.decimal or column not in raw.texts:
        return None
    cells = [cell for cell in raw.distinct(column)[0] if "," in cell]
    if marks_that_fit(parsed := parse_all(cells)) != {","}:
        return None
    marks = marks_of(raw, ",.", but=column)
    has_points = "." in marks or raw.columns_where(lambda values: np.modf(values)[0] > 0)
    would_merge = not raw.options.numeric_label and len(set(parsed[","])) < len(cells)
    return cells[0] if "," not in marks and (has_points or would_merge) else None


def _not_classes(name: str, distinct: int, rows: int) -> DataError:
    return DataError(
        f"The label {quote(name)} has {distinct:,} different values in {rows:,} rows, so it does"
        " not look like classes. Name another column with --label, or use --numeric-label if it"
        " is a quantity, or --categorical if these are classes."
    )
