"""results.nc, which can be read without JAX."""

import io
from pathlib import Path

import xarray as xr

from jaxsketch._files import write_atomically

FORMAT_VERSION = 1


def write_results(results: xr.Dataset, path: Path) -> None:
    curves = [name for name, variable in results.data_vars.items() if variable.ndim == 3]
    encoding = {name: {"zlib": True, "complevel": 1, "shuffle": True} for name in curves}
    # Made in memory, because HDF5 does not fail cleanly on a full disk.
    buffer = io.BytesIO()
    results.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    write_atomically(path, buffer.getbuffer())


def read_results(path: Path) -> xr.Dataset:
    if not path.is_file():
        raise ValueError(f"There is no {path}. Run the sweep, or finish it, first.")
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError):
        raise ValueError(f"{path} is damaged. The command that made it will remake it.") from None
    if "jaxsketch_version" not in results.attrs:
        raise ValueError(f"{path} was not written by jaxsketch.")
    if results.attrs["format_version"] > FORMAT_VERSION:
        raise ValueError(f"{path} was written by a newer jaxsketch. Upgrade to read it.")
    return results
