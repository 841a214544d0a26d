"""Read the label's column as classes, and point out the ones that will cause trouble."""

import numpy as np

from jaxsketch.data import _categories, _numbers
from jaxsketch.data._categories import Categories
from jaxsketch.data._errors import DataError, count, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._table import fold
from jaxsketch.data._text_columns import TextColumns

_FEW = 20  # so many classes are believable, whatever they look like
_LONG_HORIZON = 1000


def read_classes(raw: Raw, column: int, options: Options, *, exact: bool) -> Categories:
    """The label's classes. With `exact` they are taken as written, however odd."""
    if column in raw.levels:
        codes, levels = raw.column(column), raw.levels[column]
        gaps = [code for code, level in enumerate(levels) if level in options.missing]
        return Categories(np.where(np.isin(codes, gaps), np.nan, codes), levels)
    if column not in raw.texts:
        values = raw.column(column)
    elif exact or (parsed := TextColumns(raw, options).numbers(column, lenient=True)) is None:
        # "NA" and "null" may well be classes, so only these mark a gap.
        classes = _categories.from_text(raw.texts[column], ("", "?", *options.missing), exact=exact)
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
            return read_classes(raw, column, options, exact=True)
        known = ~np.isnan(values)
        if len(raw.texts[column].filter(known).unique()) > len(np.unique(values[known])):
            raw.notes.append(
                f"Merged values of {quote(raw.names[column])} that are one number written in"
                " several ways. --categorical takes a column as it is written."
            )
    values = raw.screen(values, column, options.missing)
    classes = _categories.from_numbers(values)
    if not exact and len(classes.levels) > _FEW and np.any(values % 1 > 0):
        raise _not_classes(raw.names[column], len(classes.levels), len(values))
    return classes


def check_classes(
    raw: Raw, column: int, classes: Categories, *, exact: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The codes and names of the classes that have rows, if they are fit to be classes."""
    name = raw.names[column]
    used, codes, sizes = np.unique(classes.codes, return_inverse=True, return_counts=True)
    names = tuple(classes.levels[int(code)] for code in used)
    if len(names) < 2:
        raise DataError(
            f"The label {quote(name)} has one class, {quote(names[0])}."
            " Name another column with --label."
        )
    if not exact and len(names) > max(_FEW, len(codes) / 2):
        raise _not_classes(name, len(names), len(codes))
    if unused := sorted(set(classes.levels) - set(names)):
        raw.notes.append(f"Left out classes that have no rows: {quoted(unused)}.")
    rarest = int(sizes.argmin())
    smallest, usual = int(sizes[rarest]), int(np.median(np.delete(sizes, rarest)))
    if smallest == 1 or (smallest < _LONG_HORIZON and 5 * smallest <= usual):
        raw.notes.append(
            f"Class {quote(names[rarest])} has only {count(smallest, 'row')} (first at"
            f" {raw.place(int(np.argmax(codes == rarest)))}), where others have about {usual:,}."
            " The smallest class sets the horizon, so this cuts it short."
        )
    return codes, names


def _not_classes(name: str, distinct: int, rows: int) -> DataError:
    return DataError(
        f"The label {quote(name)} has {distinct:,} different values in {rows:,} rows, so it does"
        " not look like classes. Name another column with --label, or use --numeric-label if it"
        " is a quantity, or --categorical if these are classes."
    )
