"""results.nc, which can be read without JAX."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from jaxsketch._files import write_atomically

FORMAT_VERSION = 1
SEVERAL_VERSION = 2  # With the dimension `problem`, which a reader of format 1 would misread.
UNREADABLE = (OSError, ValueError, KeyError, RuntimeError)


def storable(value: Any) -> Any:
    """Spell out what HDF5's text cannot hold, such as a byte of a file name that is not UTF-8."""
    if not isinstance(value, str):
        return value
    try:
        text = value.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeEncodeError:
        text = value.encode(errors="backslashreplace").decode()
    return text.replace("\0", "\\x00")


def check_attrs(attrs: Mapping[str, Any]) -> None:
    """Refuse, before the runs, what would fail the write after them."""
    try:
        xr.Dataset(attrs=attrs).to_netcdf(io.BytesIO(), engine="h5netcdf")
    except Exception as error:  # Each layer, down to HDF5, has errors of its own.
        raise ValueError(f"attrs must hold text or numbers, to be stored: {error}") from None


def write_results(results: xr.Dataset, path: Path) -> None:
    curves = [name for name, x in results.data_vars.items() if {"seed", "round"} <= set(x.dims)]
    encoding = {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in curves}
    # Made in memory, because HDF5 does not fail cleanly on a full disk.
    buffer = io.BytesIO()
    # Beside a default Dask client, `to_netcdf` would ask the scheduler for a lock, and fail.
    with xr.backends.H5NetCDFStore.open(buffer, "w", lock=False) as store:
        results.dump_to_store(store, encoding=encoding)
    write_atomically(path, buffer.getbuffer())


def open_results(path: Path) -> xr.Dataset:
    """Read nothing until it is asked for. Use it in a `with`."""
    return xr.open_dataset(path, engine="h5netcdf", cache=False, decode_timedelta=False)


def read_results(path: Path) -> xr.Dataset:
    if not path.is_file():
        raise ValueError(f"There is no {path}. Run the sweep, or finish it, first.")
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
    except UNREADABLE:
        raise ValueError(f"{path} is damaged. The command that made it will remake it.") from None
    check_ours(results, path)
    return results


def check_ours(results: xr.Dataset, path: Path) -> None:
    if "jaxsketch_version" not in results.attrs:
        raise ValueError(f"{path} was not written by jaxsketch.")
    if results.attrs["format_version"] > SEVERAL_VERSION:
        raise ValueError(f"{path} was written by a newer jaxsketch. Upgrade to read it.")
