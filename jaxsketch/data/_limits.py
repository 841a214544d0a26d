"""Limits on size, checked before the memory is taken."""

from jaxsketch.data._errors import DataError

MAX_BYTES = 2 * 2**30  # of a file, once decompressed
MAX_CELLS = 250_000_000  # of a dense table, or stored in a sparse one
MAX_SHEET_BYTES = 2**29  # of a workbook's XML, which is slow to parse
MAX_DENSE_COLUMNS = 200_000  # of a table of text
MAX_COLUMNS = 5_000_000


def check_bytes(size: int, most: int | None = None) -> None:
    most = most or MAX_BYTES
    if size > most:
        raise DataError(
            f"The file holds more than {most / 2**20:,.0f} MiB uncompressed, which is the limit."
            " Use a sample of its rows."
        )


def check_cells(cells: int, remedy: str = "Use a sample of its rows.") -> None:
    if cells > MAX_CELLS:
        raise DataError(f"The table has {cells:,} values; the limit is {MAX_CELLS:,}. {remedy}")


def check_columns(columns: int, *, dense: bool = False) -> None:
    most = MAX_DENSE_COLUMNS if dense else MAX_COLUMNS
    if columns > most:
        remedy = "Save it as LIBSVM or .npz." if dense else "Use fewer features."
        raise DataError(f"The table has {columns:,} columns; the limit is {most:,}. {remedy}")
