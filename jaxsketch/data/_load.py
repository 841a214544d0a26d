"""Load a table: give each column its role, and build the `Table`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsketch.data import _features, _labels
from jaxsketch.data._errors import DataError, quote
from jaxsketch.data._options import Column, Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import memory, sources
from jaxsketch.data._readers.sources import Source
from jaxsketch.data._scaling import Numbers
from jaxsketch.data._table import Table
from jaxsketch.data._text_columns import complete_numbers


def load(
    source: Source | None = None,
    *,
    label: Column | None = None,
    drop: Iterable[Column] = (),
    extra: Iterable[Column] = (),
    scale: str = "unit",
    intercept: bool = False,
    categories: str = "one-hot",
    categorical: Iterable[Column] = (),
    numeric_label: bool = False,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    missing: Iterable[str | float] = (),
    sheet: str | int | None = None,
    format: str | None = None,
    labelled: bool | None = None,
    feature: Iterable[Column] = (),
) -> Table:
    r"""Read a data set.

    Columns are given by name or by position from 1. A setting of None is detected.

    Args:
        source: A path, "openml:ID", a DataFrame, or None for scikit-learn's digits.
        label: The label's column. By default the source's own, or else the last one not taken
            by `drop` or `extra`.
        drop: Columns to leave out.
        extra: Numeric columns to return in `Table.extra`, and not as features. There, 5% is 0.05.
        scale: "unit", "standard", "longest" or "none"; see `rescale`.
        intercept: Whether to append, after scaling, a feature called "intercept" that is always 1.
        categories: How to code nominal columns: "one-hot" or "integer".
        categorical: Columns to take as categories just as they are written.
        numeric_label: Whether the label is a quantity, and not a class.
        separator: The character between cells, "tab", or "space" for any run of blanks.
        decimal: The decimal mark: "." or "point", "," or "comma".
        encoding: The encoding of a text file. The default is UTF-8.
        header: Whether the first row names the columns.
        skip_rows: The number of lines above the header, or above the data if there is none.
        missing: More words or numbers that mark a missing value.
        sheet: The sheet of a workbook, by name or by position from 1.
        format: "csv", "tsv", "arff", "libsvm", "parquet", "xlsx", "npz" or "npy".
        labelled: Whether there is a label at all. By default there is, except in a .npy matrix of
            numbers for which none is asked.
        feature: Columns to keep that would be left out or pooled, such as row numbers.

    Returns:
        A table whose features are (rows, features) and whose labels are (rows,).

    Raises:
        DataError: If the data is bad or ambiguous.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("pets.csv").write_text("mass,coat,kind\n4,short,cat\n31,long,dog\n")
        >>> table = js.data.load("pets.csv", label="kind", intercept=True)
        >>> table.feature_names, table.classes
        (('mass', 'coat=long', 'coat=short', 'intercept'), ('cat', 'dog'))
    """
    options = Options.among(locals())
    with sources.errors_named_after(source):
        return assemble(sources.read(source, options))


def from_arrays(
    features: Numbers | pd.DataFrame,
    labels: ArrayLike,
    *,
    scale: str = "unit",
    intercept: bool = False,
    categories: str = "one-hot",
    categorical: Iterable[Column] = (),
    drop: Iterable[Column] = (),
    extra: Iterable[Column] = (),
    numeric_label: bool = False,
    missing: Iterable[str | float] = (),
    name: str = "arrays",
    feature: Iterable[Column] = (),
) -> Table:
    """Make a table from data in memory, which is left unchanged.

    Args:
        features: An array, a DataFrame or a SciPy sparse matrix, (rows, features).
        labels: (rows,), in the same order.
        scale: "unit", "standard", "longest" or "none"; see `rescale`.
        intercept: Whether to append, after scaling, a feature called "intercept" that is always 1.
        categories: How to code nominal columns: "one-hot" or "integer".
        categorical: Columns to take as categories, by name or by position from 1.
        drop: Columns to leave out.
        extra: Numeric columns to return in `Table.extra`, and not as features.
        numeric_label: Whether the label is a quantity, and not a class.
        missing: More words or numbers that mark a missing value.
        name: What to call the table.
        feature: Columns to keep that would be left out or pooled, such as row numbers.

    Returns:
        A table, as `load` gives. Its features are sparse if these are.

    Raises:
        DataError: If the data is bad or ambiguous.

    Examples:
        >>> table = js.data.from_arrays([[1.0], [np.nan], [3.0]], ["a", "b", "a"], scale="none")
        >>> table.features.ravel().tolist(), table.labels.tolist()
        ([1.0, 2.0, 3.0], [0, 1, 0])
    """
    options = Options.among(locals())
    return assemble(sources.with_options(memory.labelled(features, labels), name, options))


def assemble(raw: Raw) -> Table:
    """Build the table from the columns that the caller has not set aside."""
    options, dropped, kept = raw.options, raw.flagged("drop"), raw.flagged("feature")
    extra = {column: raw.find(column, "An extra column") for column in options.extra}
    raw.aside |= {*dropped, *extra.values()}
    label = _label_column(raw) if options.labelled is None or options.labelled else None
    if dropped:
        raw.notes.append(f"Dropped {raw.quoted(dropped)}.")
    if taken := kept & {label, *raw.aside}:
        raise DataError(
            f"--feature cannot keep {raw.quoted(taken)}, which is dropped or has another role."
        )
    # Leave out the columns that the source marks, unless the caller has given them a role.
    named = {label, *raw.aside, *kept, *raw.flagged("categorical")}
    marked = {*raw.ignored, *(raw.targets if label is None or label in raw.targets else ())}
    note = "Left out {}, which the source marks as a target, a row id or to be ignored."
    raw.set_aside(marked - named, note)

    labels, classes = (np.empty(0), ()) if label is None else _labels.read(raw, label)
    extra_values = {key: complete_numbers(raw, column) for key, column in extra.items()}
    features, encoder = _features.fit(raw, label)
    return Table(
        name=raw.name,
        features=features,
        labels=labels,
        classes=classes,
        feature_names=encoder.feature_names(),
        label="" if label is None else raw.names[label],
        extra=extra_values,
        notes=tuple(dict.fromkeys(raw.notes)),
        scale=encoder.scale,
        intercept=encoder.intercept,
        encoder=encoder,
    )


def _label_column(raw: Raw) -> int:
    if raw.options.label is None:
        columns = raw.targets or range(len(raw.names))
        unusable = raw.aside.union(() if raw.targets else raw.ignored)
        label = next((c for c in reversed(columns) if c not in unusable), columns[-1])
    else:
        label = raw.find(raw.options.label, "--label")
    if label in raw.aside:
        raise DataError(
            f"{quote(raw.names[label])} is the label, so it cannot be dropped or set aside."
            " Name another column with --label."
        )
    return label
