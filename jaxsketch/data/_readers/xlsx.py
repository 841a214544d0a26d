"""Read Excel workbooks with openpyxl. The cells become text, and are then read like a CSV file.

`pandas.read_excel` is not used, because it turns errors such as #DIV/0! into missing values.
"""

import functools
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, decoding, fold, quote, quoted
from jaxsketch.data._numbers import to_text
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import files, layout
from jaxsketch.data._readers.cells import Cells


def read(data: bytes, options: Options) -> Raw:
    import openpyxl

    load = functools.partial(openpyxl.load_workbook, io.BytesIO(data), read_only=True)
    with decoding("an xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Its warnings are about styles.
        _limits.check_bytes(files.unzipped_size(data), _limits.MAX_SHEET_BYTES)
        sheets = load().worksheets
        sheet = _choose_sheet(sheets, options.sheet)
        rows = list(_rows(sheet))
        if any(map(_is_formula, itertools.chain.from_iterable(rows))):
            results = list(_rows(load(data_only=True)[sheet.title]))
            # A workbook that no spreadsheet has opened holds no results: its formulas stay text.
            cells = zip(*map(itertools.chain.from_iterable, (rows, results)), strict=True)
            if any(_is_formula(cell) and result not in (None, cell) for cell, result in cells):
                rows = results

    width = max(map(len, rows), default=0)
    _limits.check_cells(width * sum(map(bool, rows)))
    padded = (
        (number, [to_text(value, options.decimal) for value in row] + [""] * (width - len(row)))
        for number, row in enumerate(rows, 1)
        if row and number > int(options.skip_rows or 0)
    )
    raw = layout.to_raw(Cells.collect(padded), options, unit="row")
    if len(sheets) > 1:
        raw.notes.insert(0, f"Read the sheet {quote(sheet.title)}.")
    return raw


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the table.
    return sheet.iter_rows(values_only=True)


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else hasattr(value, "ref")


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    if wanted is None:
        tables = [own for own in sheets if own.sheet_state == "visible" and _holds_table(own)]
        if len(tables) > 1:
            titles = quoted([sheet.title for sheet in tables])
            raise DataError(f"Several sheets hold a table: {titles}. Name one with --sheet.")
        return (tables or sheets)[0]
    known = {str(position): sheet for position, sheet in enumerate(sheets, 1)}
    known |= {fold(sheet.title): sheet for sheet in sheets if isinstance(wanted, str)}
    if fold(str(wanted)) not in known:
        titles = quoted([sheet.title for sheet in sheets])
        raise DataError(f"There is no sheet {quote(str(wanted))}. Give --sheet one of {titles}.")
    return known[fold(str(wanted))]


def _holds_table(sheet: Any) -> bool:
    rows = itertools.islice(_rows(sheet), 200)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 2
