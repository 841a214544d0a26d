"""Read the label's column, as classes or as numbers."""

import numpy as np
import pyarrow.compute as pc

from jaxsketch.data import _categories, _numbers
from jaxsketch.data._categories import Categories
from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._screening import FEW_CATEGORIES
from jaxsketch.data._text_columns import TextColumns, required_numbers

_LONG_HORIZON = 1000
SETS_THE_HORIZON = "Where each class is an arm, the smallest sets the horizon."


def read(
    raw: Raw, column: int, options: Options, *, exact: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the labels and the names of the classes. Rows with no label are removed from `raw`.

    With `exact`, the classes are taken as written: none is merged with another, or refused.
    """
    if options.numeric_label:
        _check_commas(raw, column, options)
        values = required_numbers(raw, column, options, "--numeric-label")
        return _without_missing(raw, column, values), ()
    classes = _read_classes(raw, column, options, exact=exact)
    classes = Categories(_without_missing(raw, column, classes.codes), classes.levels)
    return _check_classes(raw, column, classes, exact=exact)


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


def _read_classes(raw: Raw, column: int, options: Options, *, exact: bool) -> Categories:
    if column in raw.levels:
        codes, levels = raw.column(column), raw.levels[column]
        gaps = [code for code, level in enumerate(levels) if level in options.missing]
        return Categories(np.where(np.isin(codes, gaps), np.nan, codes), levels)
    if column not in raw.texts:
        values = raw.column(column)
    elif exact or (parsed := _as_numbers(raw, column, options)) is None:
        # The column is removed, so that its commas do not decide the others' decimal mark.
        text = raw.texts.pop(column)
        # "NA" and "null" may be real classes, so fewer markers mean a missing label.
        classes = _categories.from_text(text, ("", "?", *options.missing), exact=exact)
        raw.notes += _categories.merge_note(raw.names[column], classes)
        raw.notes += [
            f"{quote(level)} is taken as a class; --missing {quote(level)} leaves its rows out."
            for level in classes.levels
            if fold(level) in _numbers.MISSING
        ]
        return classes
    else:
        values = parsed
        if np.any(np.abs(values[np.isfinite(values)]) >= 2**53):  # Floats would merge such codes.
            return _read_classes(raw, column, options, exact=True)
        known = ~np.isnan(values)
        if len(raw.texts[column].filter(known).unique()) > len(np.unique(values[known])):
            raw.notes.append(
                f"Merged values of {quote(raw.names[column])} that are one number written in"
                " several ways. --categorical takes a column as it is written."
            )
    values = raw.checked(values, column, options.missing)
    classes = _categories.from_numbers(values)
    if not exact and len(classes.levels) > FEW_CATEGORIES and np.any(values % 1 > 0):
        raise _not_classes(raw.names[column], len(classes.levels), len(values))
    return classes


def _check_commas(raw: Raw, column: int, options: Options) -> None:
    """Refuse a numeric label whose commas may separate a list, and not be decimal marks."""
    commas = _decimal_commas(raw, column, options)
    if commas and TextColumns(raw, options).marks_beside(column) == {"."}:
        raise DataError(
            f"The label {quote(raw.names[column])} has commas, as in {quote(next(iter(commas)))},"
            " where the other numbers have points. Correct it, or give --decimal comma."
        )


def _check_classes(
    raw: Raw, column: int, classes: Categories, *, exact: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Drop the classes that have no rows, refuse implausible ones, and point out a rare one."""
    name = raw.names[column]
    used, codes, sizes = np.unique(classes.codes, return_inverse=True, return_counts=True)
    names = tuple(classes.levels[int(code)] for code in used)
    if len(names) < 2:
        raise DataError(
            f"The label {quote(name)} has one class, {quote(names[0])}."
            " Name another column with --label."
        )
    if not exact and len(names) > max(FEW_CATEGORIES, len(codes) / 2):
        raise _not_classes(name, len(names), len(codes))
    if unused := sorted(set(classes.levels) - set(names)):
        raw.notes.append(f"Left out classes that have no rows: {quoted(unused)}.")
    rarest = int(sizes.argmin())
    smallest, usual = int(sizes[rarest]), int(np.median(np.delete(sizes, rarest)))
    if smallest == 1 or (smallest < _LONG_HORIZON and 5 * smallest <= usual):
        raw.notes.append(
            f"Class {quote(names[rarest])} has only {count(smallest, 'row')} (first at"
            f" {raw.place(int(np.argmax(codes == rarest)))}), where others have about {usual:,}."
            f" {SETS_THE_HORIZON}"
        )
    return codes, names


def _as_numbers(raw: Raw, column: int, options: Options) -> np.ndarray | None:
    """The label's text as numbers. None if it holds words, or lists such as 1,2 and 1,20."""
    reader = TextColumns(raw, options)
    if commas := _decimal_commas(raw, column, options):
        marks, would_merge = reader.marks_beside(column), len(set(commas.values())) < len(commas)
        if "," not in marks and (marks or would_merge):
            return None
    return reader.numbers(column, lenient=True)


def _decimal_commas(raw: Raw, column: int, options: Options) -> dict[str, float]:
    """The cells with a comma and their values, if they are numbers only with a decimal comma."""
    if options.decimal or column not in raw.texts:
        return {}
    cells = raw.texts[column].filter(pc.match_substring(raw.texts[column], ",")).unique()
    parsed = _numbers.parse(cells)
    if not parsed.votes(parsed.is_number)[","]:
        return {}
    return dict(zip(cells.to_pylist(), parsed.comma.tolist(), strict=True))


def _not_classes(name: str, distinct: int, rows: int) -> DataError:
    return DataError(
        f"The label {quote(name)} has {distinct:,} different values in {rows:,} rows, so it does"
        " not look like classes. Name another column with --label, or use --numeric-label if it"
        " is a quantity, or --categorical if these are classes."
    )
