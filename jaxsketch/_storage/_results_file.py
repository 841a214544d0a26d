"""Writing and reading results.nc, the NetCDF file that holds the results of a sweep."""

import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from jaxsketch._storage._files import write_atomically

FORMAT_VERSION = 1
SEVERAL_VERSION = 2  # It has the dimension `problem`, which a reader of format 1 would misread.
UNREADABLE = (OSError, ValueError, KeyError, RuntimeError)


def check_storable(texts: Iterable[str], attrs: Mapping[str, Any]) -> None:
    """Refuse labels or attributes that NetCDF cannot hold, before a sweep's work is done."""
    try:
        xr.Dataset(attrs={**attrs, "the labels": " ".join(texts)}).to_netcdf(
            io.BytesIO(), engine="h5netcdf"
        )
    except Exception as error:  # Each layer, down to HDF5, has errors of its own.
        raise ValueError(f"Names and attrs must hold UTF-8 text or numbers: {error}") from None


def write_results(results: xr.Dataset, path: Path) -> None:
    curves = [name for name, x in results.data_vars.items() if {"seed", "round"} <= set(x.dims)]
    encoding = {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in curves}
    buffer = io.BytesIO()  # HDF5 does not fail cleanly on a full disk, so it writes to memory.
    # Beside a default Dask client, `to_netcdf` would ask the scheduler for a lock, and fail.
    with xr.backends.H5NetCDFStore.open(buffer, "w", lock=False) as store:
        results.dump_to_store(store, encoding=encoding)
    write_atomically(path, buffer.getbuffer())


def open_results(path: Path) -> xr.Dataset:
    """Open the file lazily, for use in a `with` statement."""
    return xr.open_dataset(path, engine="h5netcdf", cache=False, decode_timedelta=False)


def read_results(path: Path) -> xr.Dataset:
    """Load the whole file, or raise a ValueError that says what is wrong with it."""
    if not path.is_file():
        raise ValueError(f"There is no {path}. Run the sweep, or finish it, first.")
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
    except UNREADABLE:
        raise ValueError(f"{path} is damaged. The command that made it will remake it.") from None
    check_version(results, path)
    return results


def check_version(results: xr.Dataset, path: Path) -> None:
    if "jaxsketch_version" not in results.attrs:
        raise ValueError(f"{path} was not written by jaxsketch.")
    if results.attrs["format_version"] > SEVERAL_VERSION:
        raise ValueError(f"{path} was written by a newer jaxsketch. Upgrade to read it.")
