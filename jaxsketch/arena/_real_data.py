"""Finding and reading the real data sets of the arena and of the paper."""

import multiprocessing
from multiprocessing.pool import ThreadPool
from pathlib import Path

from jaxsketch import data

DOWNLOAD_SECONDS = 30.0


class AbsentError(ValueError):
    """A data set is neither in the folder nor available from OpenML."""


def find(folder: Path | None, file: str, openml: int | None = None) -> Path | str:
    """The file in the folder, where it may be gzipped. With no folder, it is OpenML's copy."""
    if folder is None:
        if openml is None:
            raise AbsentError(f"It needs {file}, in a folder given by --data.")
        return f"openml:{openml}"
    for path in (folder / f"{file}.gz", folder / file):
        if path.is_file():
            return path
    raise AbsentError(f"The folder given by --data has neither {file} nor {file}.gz.")


def load(
    folder: Path | None, file: str, rows: int, scale: str, openml: int | None = None
) -> data.Table:
    """Read a table that must have this number of rows."""
    source = find(folder, file, openml)
    table = data.load(source, scale=scale) if folder else _download(source, file, scale)
    check_rows(source, len(table.labels), rows)
    return table


def check_rows(source: Path | str, rows: int, expected: int) -> None:
    if rows != expected:
        raise ValueError(f"{source} has {rows:,} rows, and the arena's has {expected:,}.")


def _download(source: Path | str, file: str, scale: str) -> data.Table:
    """Download in a thread, since a network that drops packets would block for minutes."""
    try:
        with ThreadPool(1) as pool:  # Its thread is a daemon, and is not waited for.
            return pool.apply_async(data.load, [source], {"scale": scale}).get(DOWNLOAD_SECONDS)
    except multiprocessing.TimeoutError:
        cause = f"OpenML did not send it in {DOWNLOAD_SECONDS:g} s."
    except data.DataError as error:
        cause = str(error).partition(" Check the")[0]
    raise AbsentError(f"{cause} Put {file} in a folder given by --data.")
