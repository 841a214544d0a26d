"""Writing and reading results.nc, and replacing it without losing any run that it held."""

import collections
import io
import itertools
import warnings
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxsketch._storage import _problems
from jaxsketch._storage._files import write_atomically

FORMAT_VERSION = 1
_UNREADABLE = (OSError, ValueError, KeyError, RuntimeError)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SETTINGS = ("policy", "sketch_size", "block", "ridge", "beta")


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


def read_results(path: Path) -> xr.Dataset:
    """Load the whole file, or raise a ValueError that says what is wrong with it."""
    if not path.is_file():
        raise ValueError(f"There is no {path}. Run the sweep, or finish it, first.")
    try:
        results = xr.load_dataset(path, engine="h5netcdf")
    except _UNREADABLE:
        raise ValueError(f"{path} is damaged. The command that made it will remake it.") from None
    _check_version(results, path)
    return results


def _check_version(results: xr.Dataset, path: Path) -> None:
    if "jaxsketch_version" not in results.attrs:
        raise ValueError(f"{path} was not written by jaxsketch.")
    if results.attrs["format_version"] > _problems.SEVERAL_VERSION:
        raise ValueError(f"{path} was written by a newer jaxsketch. Upgrade to read it.")


def is_replaceable(path: Path) -> bool:
    """Whether the file is absent, or was written by jaxsketch, even if it is now truncated."""
    if not path.exists():
        return True
    try:
        with _open(path) as results:
            is_ours = "jaxsketch_version" in results.attrs
    except _UNREADABLE:
        return is_truncated(path, _HDF5_SIGNATURE)
    if is_ours:
        _check_version(results, path)
    return is_ours


def is_truncated(path: Path, beginning: bytes) -> bool:
    """Whether an unreadable file may be a truncated one that began with these bytes."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return beginning.startswith(file.read(len(beginning)).rstrip(b"\0"))


def replace_results(results: xr.Dataset, path: Path, cached_runs: int) -> None:
    """Write `results` to `path`, and keep the old file if it holds a run that they lack.

    Args:
        results: the new results.
        path: the folder's results.nc.
        cached_runs: how many runs the folder's chunks held before this sweep. An old file with
            more runs than that cannot be made again from them, so it keeps its name.
    """
    if not path.exists():
        return write_results(results, path)
    old, new = _stored_content(path), _content(results)
    if old is not None and old.variables <= new.variables and old.runs <= new.runs:
        write_results(results, path)
    elif old is not None and old.runs.total() > max(cached_runs, new.runs.total()):
        other = _free_name(path, "fewer", new)
        write_results(results, other)
        warnings.warn(
            f"{path} holds more runs than this sweep, and their chunks are gone, so it was left as "
            f"it is. It is what `jaxsketch report` reads. This sweep's are in {other.name}.",
            stacklevel=6,
        )
    else:
        other = _free_name(path, "earlier", old)
        path.replace(other)
        try:
            write_results(results, path)
        except BaseException:
            other.replace(path)
            raise
        why = "held results that this sweep does not" if old else "was damaged or edited"
        warnings.warn(f"{path} {why}. It is kept as {other.name}.", stacklevel=6)


class _Content(NamedTuple):
    """What results hold, in a form that can be compared within this process."""

    variables: set[Hashable]
    runs: collections.Counter[int]  # A hash of each run's settings, seed and curves.


def _free_name(path: Path, kind: str, content: _Content | None) -> Path:
    """The first numbered name that is unused, or whose file holds just this content."""
    names = (path.with_stem(f"{path.stem}-{kind}-{number}") for number in itertools.count(1))
    return next(n for n in names if not n.exists() or (content and _stored_content(n) == content))


def _stored_content(path: Path) -> _Content | None:
    try:
        with _open(path) as results:
            return _content(results)
    except (*_UNREADABLE, TypeError):  # A user may have stored a selection in its place.
        return None


def _content(results: xr.Dataset) -> _Content:
    """Configurations are read one at a time, since a file may be huge."""
    runs = collections.Counter[int]()
    for _, problem in _problems.split(results):
        settings = zip(*(problem[name].values.tolist() for name in _SETTINGS), strict=True)
        reward, regret = problem["reward"].variable, problem["regret"].variable
        for row, text in enumerate(map(repr, settings)):
            curves = np.hstack([reward[row].values, regret[row].values])
            curves[np.isnan(curves)] = np.nan  # NaN has many bit patterns.
            for seed, run in zip(problem["seed"].values.tolist(), curves, strict=True):
                runs[hash((text, seed, run.tobytes()))] += 1
    return _Content(set(results.data_vars), runs)


def _open(path: Path) -> xr.Dataset:
    """Open the file lazily, for use in a `with` statement."""
    return xr.open_dataset(path, engine="h5netcdf", cache=False, decode_timedelta=False)
