"""The two ways in. Readers are imported on use, since their libraries are slow to load."""

import os
from collections.abc import Iterable
from typing import Any

from jaxsketch.data._errors import DataError
from jaxsketch.data._options import Column, Options
from jaxsketch.data._table import Table


def load(
    source: Any = None,
    *,
    label: Column | None = None,
    drop: Iterable[Column] = (),
    extra: Iterable[Column] = (),
    scale: str = "unit",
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
) -> Table:
    """Read a data set. Columns go by name or by position from 1; what is left None is detected.

    Args:
        source: A path, "openml:ID", a DataFrame, or None for scikit-learn's digits.
        label: The label's column. By default the source's own, or else the last one not taken
            by `drop` or `extra`.
        drop: Columns to leave out.
        extra: Numeric columns to return in `Table.extra`, and not as features.
        scale: "unit", "standard" or "none"; see `rescale`.
        categories: How to code nominal columns: "one-hot" or "integer".
        categorical: Columns to take as categories just as they are written.
        numeric_label: Whether the label is a quantity, and not a class.
        separator: The character between cells, "tab", or "space" for any run of blanks.
        decimal: The decimal mark: "." or "point", "," or "comma".
        encoding: The encoding of a text file.
        header: Whether the first row names the columns.
        skip_rows: The number of lines above the header, or above the data if there is none.
        missing: More words or numbers that mark a missing value.
        sheet: The sheet of a workbook, by name or by position from 1.
        format: "csv", "tsv", "arff", "libsvm", "parquet", "xlsx" or "npz".

    Raises:
        DataError: If the data is bad or ambiguous.
    """
    from jaxsketch.data import _assemble, _readers

    options = Options(
        label=label,
        drop=drop,
        extra=extra,
        scale=scale,
        categories=categories,
        categorical=categorical,
        numeric_label=numeric_label,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
        missing=missing,
        sheet=sheet,
        format=format,
    )
    try:
        return _assemble.assemble(*_readers.read(source, options), options)
    except DataError as error:
        if isinstance(source, str | os.PathLike) and os.fspath(source):
            error.args = (f"{os.fspath(source)}: {error}",)
        raise


def from_arrays(
    features: Any,
    labels: Any,
    *,
    scale: str = "unit",
    categories: str = "one-hot",
    categorical: Iterable[Column] = (),
    drop: Iterable[Column] = (),
    extra: Iterable[Column] = (),
    numeric_label: bool = False,
    missing: Iterable[str | float] = (),
    name: str = "arrays",
) -> Table:
    """Make a table from data in memory, which is left unchanged. The keywords are `load`'s.

    Args:
        features: An array, a DataFrame or a SciPy sparse matrix, (rows, features).
        labels: A label for each row, in the same order.
        name: What to call the table.
    """
    from jaxsketch.data import _assemble
    from jaxsketch.data._readers import memory

    options = Options(
        scale=scale,
        categories=categories,
        categorical=categorical,
        drop=drop,
        extra=extra,
        numeric_label=numeric_label,
        missing=missing,
    )
    return _assemble.assemble(name, memory.labelled(features, labels), options)
