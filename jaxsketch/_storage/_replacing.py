"""Replacing results.nc without losing any run that it held."""

import collections
import itertools
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from jaxsketch._core._digest import digest
from jaxsketch._storage import _problems
from jaxsketch._storage._results_file import UNREADABLE, check_version, open_results, write_results

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SETTINGS = ("policy", "sketch_size", "block", "ridge", "beta")


def is_replaceable(path: Path) -> bool:
    """Whether the file is absent, or was written by jaxsketch, even if it is now truncated."""
    if not path.exists():
        return True
    try:
        with open_results(path) as results:
            is_ours = "jaxsketch_version" in results.attrs
    except UNREADABLE:
        return is_truncated(path, _HDF5_SIGNATURE)
    if is_ours:
        check_version(results, path)
    return is_ours


def is_truncated(path: Path, beginning: bytes) -> bool:
    """Whether an unreadable file may be the remains of one that had this beginning."""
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
    old_runs = _count_runs(path)
    if not path.exists() or _is_contained(path, results):
        write_results(results, path)
    elif old_runs > max(cached_runs, results["failed"].size):
        other = _free_name(path, "fewer", results)
        write_results(results, other)
        warnings.warn(
            f"{path} holds more runs than this sweep, and their chunks are gone, so it was left as "
            f"it is. It is what `jaxsketch report` reads. This sweep's are in {other.name}.",
            stacklevel=6,
        )
    else:
        other = _free_name(path, "earlier", path)
        path.replace(other)
        try:
            write_results(results, path)
        except BaseException:
            other.replace(path)
            raise
        why = "held results that this sweep does not" if old_runs else "was damaged"
        warnings.warn(f"{path} {why}. It is kept as {other.name}.", stacklevel=6)


def _free_name(path: Path, kind: str, results: xr.Dataset | Path) -> Path:
    """The first numbered name that is unused, or whose file holds just these results."""
    names = (path.with_stem(f"{path.stem}-{kind}-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists() or _is_copy(name, results))


def _is_copy(path: Path, results: xr.Dataset | Path) -> bool:
    if isinstance(results, xr.Dataset):
        return _count_runs(path) == results["failed"].size and _is_contained(path, results)
    try:
        with open_results(results) as opened:
            return _is_copy(path, opened)
    except UNREADABLE:
        return False


def _count_runs(path: Path) -> int:
    try:
        with open_results(path) as results:
            return int(results["failed"].size)
    except UNREADABLE:
        return 0


def _is_contained(path: Path, results: xr.Dataset) -> bool:
    """Whether `results` hold every run of the file, number for number."""
    try:
        with open_results(path) as old:
            seeds = old["seed"].values
            return (
                old.data_vars.keys() <= results.data_vars.keys()
                and bool(np.isin(seeds, results["seed"]).all())
                and _hashes(old, seeds) <= _hashes(results, seeds)
            )
    except UNREADABLE:
        return False


def _hashes(results: xr.Dataset, seeds: np.ndarray) -> collections.Counter[str]:
    """Hash each configuration's runs. They are read one at a time, since a file may be huge."""
    found = collections.Counter[str]()
    for _, problem in _problems.split(results):
        columns = problem.get_index("seed").get_indexer(seeds)
        settings = zip(*(problem[name].values.tolist() for name in _SETTINGS), strict=True)
        for row, own in enumerate(settings):
            curves = (problem[name].variable[row].values[columns] for name in ("reward", "regret"))
            # NaN has many bit patterns, and they must all hash alike.
            found[digest((own, [np.where(np.isnan(x), np.nan, x) for x in curves]))] += 1
    return found
